"""Measurements of pairs of an entity and an item, counted in SQL, for recommendations.

`measures.py` says what can be measured. `graph.py` builds the steps that all pairs share, and
`pairs.py` the candidates and their measurements. The same steps run as work tables in `measurer.py`
and stand as CTEs in an exported query, so the two cannot differ.
"""
