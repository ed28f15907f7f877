"""Counting on small tables in numpy, where planning a query would cost more than its work.

Read `count.py` first: it evaluates a template on the tables that `coded_tables.py` has fetched,
with the joins of `coded_rows.py`. It takes only what it can do exactly as the SQL would: anything
else raises `NeedsSql`, and goes to the database.
"""
