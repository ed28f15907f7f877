"""Opens whatever holds the data as a catalog: databases, table files, fact files, task files.

Read `source.py` first. `tables.py` copies files into a private DuckDB database, and `cleaning.py`
gives their columns types.
"""
