"""Aleph and its relatives: learners of rules that hold or do not, without probabilities.

Read `aleph.py` first. `covering.py` adds one clause after another, `lattice.py` has the clauses
that a search may try, and `coverage.py` the examples that each covers.
"""
