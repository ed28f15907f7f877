"""Readers and writers, one module or folder per outside format.

A reader turns text into plain data, and never runs it. Read `facts.py` first, for what every reader
of a fact format returns, or `delimited.py` for CSV.
"""
