"""Conjunctions become SQL, and SQL becomes counts."""
