"""Alchemy's files: `.mln` programs, `.db` evidence and results."""

from relearn.formats.alchemy.source import read_alchemy

__all__ = ["read_alchemy"]
