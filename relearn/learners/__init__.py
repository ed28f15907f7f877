"""One short file per algorithm, and the registry."""
