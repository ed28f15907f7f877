"""The `relearn` schema and its migrations."""
