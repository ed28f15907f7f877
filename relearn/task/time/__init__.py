"""When each value becomes known, and so what an example may see.

Read `timing.py` first, which is the decision. `dating.py` makes it for rows, `hiding.py` for values
and `label_timing.py` for labels, from what `row_dates.py`, `later_values.py` and `summaries.py`
find in the data. `leaks.py` takes out what no time makes safe.
"""
