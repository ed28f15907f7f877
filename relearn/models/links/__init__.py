"""The recommender: a scorecard of pairs of an entity and an item.

Read `recommender.py` first. `query.py` writes it as SQL, `wording.py` fills in the words of its
measures, and `labelled.py` sets its lists beside the truth.
"""
