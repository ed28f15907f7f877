"""A made-up shop with planted rules, to see relearn work at any size.

Read `shop.py`, which makes its tables and tells whether a model found the rules.
"""
