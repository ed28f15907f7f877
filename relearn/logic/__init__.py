"""Immutable terms, literals, clauses and modes, and what can be said of them without data."""
