"""The examples and labels of a question about the future, computed in the database.

`binding.py` binds its names, `moments.py` chooses its moments, `queries.py` writes its SQL, and
`examples.py` builds the task.
"""
