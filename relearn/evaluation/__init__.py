"""Honest figures: ways to split examples, and cross-validation.

Read `splits.py` first, then `validation.py`.
"""
