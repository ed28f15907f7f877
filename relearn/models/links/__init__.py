"""The recommender: a scorecard of pairs. Read `recommender.py` first."""
