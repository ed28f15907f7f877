"""The one counter: conjunctions and aggregates become SQL, and SQL becomes numbers.

Read `counter.py` first: it answers how many groundings each clause has for each example.
`engine.py` answers the same without examples, and `scoring.py` writes the SQL that is exported.
"""
