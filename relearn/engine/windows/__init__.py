"""Aggregates over windows of time, at a cost that grows with events plus moments.

`split_body.py` cuts an aggregate's body into the example's own side and the *events*, which are
the same for every moment. Three ways then give the same numbers:

- `fetch_events.py` and `timeline.py` scan the events once, and finish many aggregates in numpy.
- `running_sql.py` does it by window functions, for exported SQL and for large remote tables.
- `range_join.py` joins each example to its history. It is slow, but takes any body.

`measure.py` chooses among them for a `Counter`.
"""
