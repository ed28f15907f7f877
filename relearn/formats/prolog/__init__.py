"""Prolog text as data: its terms, and the literals and clauses that they stand for.

Read `reader.py` first: it turns text into terms, through `tokens.py`. `clauses.py` and `goals.py`
then turn terms into clauses. Nothing that is read is ever run.
"""
