"""One file per Markov logic learner.

Read `structure_base.py` first, then any algorithm, such as `gslp.py`. What only one learner uses is
in its file, and what several share is in `mln/search/`.
"""
