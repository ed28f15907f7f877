"""What `boost` can measure of an example: paths from it, and the numbers that they give.

Read `exploration.py` first: it asks the engine for measurements in a few large batches.
"""
