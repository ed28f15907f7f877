"""What the searches for clauses and theories share.

Read `likelihood.py` first, which scores clauses, then `clause_search.py` and `theories.py`.
"""
