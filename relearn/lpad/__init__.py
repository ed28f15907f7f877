"""Logic programs with annotated disjunctions (LPADs), under the distribution semantics.

Read `model.py` first. `infer/` answers queries, `weights/` fits probabilities, `search/` finds
clauses, and `learners/` has one file per algorithm.
"""
