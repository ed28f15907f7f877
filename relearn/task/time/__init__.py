"""When each value becomes known, and so what an example may see.

Read `timing.py` first, which is the decision, and then `dating.py`, which makes it.
"""
