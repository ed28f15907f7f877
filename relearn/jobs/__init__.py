"""Batches of validating, learning, scoring and reporting that survive being run again."""
