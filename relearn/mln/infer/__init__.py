"""Marginals and most probable states of a network, given evidence.

Read `inference.py` first. `grounding.py` builds the ground network; `solving.py` chooses a method
for each of its components.
"""
