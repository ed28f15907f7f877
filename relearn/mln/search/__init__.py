"""What the Markov logic structure learners share.

Read `structure.py` first: it holds the network being learned, and judges candidate clauses.
"""
