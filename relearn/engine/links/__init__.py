"""Measurements of pairs of an entity and an item, counted in SQL, for recommendations.

Read `pairs.py` first, for what a measure supplies and how candidates are found. `measures.py` has a
class for each kind, and `graph.py` the steps that they all share. The same steps run as work tables
in `measurer.py` and stand as CTEs in an exported query, so the two cannot differ.
"""
