"""Prolog text as data: its terms, and the literals and clauses that they stand for."""
