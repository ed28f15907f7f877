"""Markov logic networks.

Read `model.py` first. `data/` shows any source as typed predicates, `counting/` counts true
groundings, `infer/` answers queries, `weights/` fits weights, `search/` finds clauses, and
`learners/` has one file per algorithm.
"""
