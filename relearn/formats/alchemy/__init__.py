"""Alchemy's files: `.mln` programs, `.db` evidence and results.

Read `program.py` first, for a `.mln` file, or `source.py`, for a folder of data. `network.py` turns
a program's formulas into clauses, and `writer.py` goes the other way.
"""

from relearn.formats.alchemy.source import read_alchemy

__all__ = ["read_alchemy"]
