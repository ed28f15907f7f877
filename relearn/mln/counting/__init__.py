"""A clause's true groundings, and how each ground atom's value changes them.

Read `counts.py` first.
"""
