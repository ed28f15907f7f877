"""Counting on small tables in numpy, where planning a query would cost more than its work.

`coded_tables.py` fetches each small table once, `coded_rows.py` joins and groups, and `count.py`
evaluates a template with them. It takes only what it can do exactly as the SQL would: anything
else raises `NeedsSql`, and goes to the database.
"""
