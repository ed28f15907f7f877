"""Relational functional gradient boosting: `rdn-boost` and `mln-boost`.

Read `gradient_boosting.py` first; `regression_trees.py` grows one tree or clause.
"""
