"""What every model shares: scoring, explaining, plain words, SQL and the model file.

Read `base.py` first, for what users call, then `scorer.py`, for what a kind of model supplies.
`additive.py` and `noisy_or.py` are the two kinds that several families of learners return.
"""
