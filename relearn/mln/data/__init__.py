"""Any source as Markov logic sees it: typed predicates, their true atoms and their domains.

Read `view.py` first.
"""
