"""Learns a recommender. Read `learner.py` first.

`proposals.py` lists what to measure, `examples.py` measures candidates beside links that were
hidden from the measurements, `ranking.py` chooses the factors, and `levels.py` words them.
"""
