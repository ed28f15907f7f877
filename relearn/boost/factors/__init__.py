"""The numerical side of `boost`. It sees columns of numbers, never clauses.

Read `selection.py` first.
"""
