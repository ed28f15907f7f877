"""What people see of each result. Every view yields rich renderables made of plain `Text`.

Read `parts.py` first, for the tables and lines that all views are built from, then `results.py`.
"""
