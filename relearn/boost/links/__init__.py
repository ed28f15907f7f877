"""Learns a recommender. Read `learner.py` first.

`proposals.py` lists what to measure, `examples.py` measures candidates beside links that were
hidden from the measurements, and `ranking.py` chooses the factors.
"""
