"""Opens whatever holds the data as a catalog: databases, table files, fact files, task files.

Read `source.py` first. `tables.py` copies files into a private DuckDB database: `table_files.py`
finds them, `text_parts.py` reads them as text, and `cleaning.py` gives their columns types.
"""
