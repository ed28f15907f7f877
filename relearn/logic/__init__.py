"""Terms, literals, clauses and modes, and what can be said of them without data.

Everything here is immutable. Read `clauses.py` first; `canonical.py` then gives one spelling to all
bodies that mean the same.
"""
