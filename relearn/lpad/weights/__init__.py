"""The probabilities of a program's clauses, fitted to examples.

Read `noisy_or.py` first, for liftable programs, then `emblem.py`, for any program.
"""
