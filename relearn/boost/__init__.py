"""The default learner, and the two tree boosters.

Read `learner.py` first. `measurements/` decides what to measure of each example, `factors/` chooses
and fits the few that matter, and `trees/` holds `rdn-boost` and `mln-boost`.
"""
