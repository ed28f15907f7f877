"""Dates: how a column spells them, and what its name suggests that they record."""
