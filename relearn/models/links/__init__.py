"""The recommender: a scorecard of pairs of an entity and an item.

Read `recommender.py` first. `query.py` writes it as SQL, `explaining.py` and `wording.py` tell why
a pair got its score, and `figures.py` measures its lists.
"""
