"""The rich rule language: paths from the head, and the numbers that they give per example."""
