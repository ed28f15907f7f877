"""One file per LPAD learner: LIFTCOVER, LEMUR, SLIPCOVER, SLIPCASE and two for weights.

Read `liftcover.py` first.
"""
