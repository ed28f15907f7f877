"""What a source holds: tables, keys and column kinds, and the predicates that they imply.

Read `discovery.py` first: it profiles the columns, finds the keys and joins that nobody declared,
and builds the `Catalog` of `schema.py`.
"""
