"""The examples and labels of a target that a table already holds: a column, or a link."""
