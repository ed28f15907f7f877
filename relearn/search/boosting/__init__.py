"""The numerical side of rule boosting: it sees binned columns, never clauses."""
