"""What can be measured of an example, and which of it is worth measuring.

Read `exploration.py` first. `graph.py`, `scopes.py` and `walks.py` find the sets of related rows.
`features.py` lists what to measure of each set, `quantities.py` which numbers mean something,
`categories.py` which values to name, and `histories.py` over which stretches of time. `table.py`
holds the results as columns.
"""
