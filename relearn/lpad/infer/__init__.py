"""The probability of a query: ground what it needs, then compile to decision diagrams or sample.

Read `grounding.py` first, then `solver.py`.
"""
