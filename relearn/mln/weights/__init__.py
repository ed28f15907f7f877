"""The weights of a network's clauses, fitted to data.

Read `pseudo_likelihood.py` first, for generative learning, then `discriminative.py`.
"""
