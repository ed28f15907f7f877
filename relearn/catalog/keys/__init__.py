"""Finds the primary keys and the joins that nobody declared. Read `joins.py` first."""
