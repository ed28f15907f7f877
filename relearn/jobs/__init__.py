"""Batches of validating, learning, scoring and reporting that survive being run again.

Read `runner.py` first; `file.py` reads a job file.
"""
