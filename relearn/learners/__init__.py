"""Keeps `relearn.learners.settings` importable. New code imports from `relearn.extend`."""
