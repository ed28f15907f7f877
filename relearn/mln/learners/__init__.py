"""One file per Markov logic learner.

Read `structure_base.py` first, then any algorithm, such as `gslp.py`.
"""
