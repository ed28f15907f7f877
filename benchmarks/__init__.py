"""Reruns the published figures. See `python -m benchmarks --help`."""
