"""Aleph and its relatives: learners of rules that hold or do not, without probabilities."""
