"""What to learn: the target, its examples and labels, and what each example may see.

Read `task.py` first. `from_tables.py` and `from_facts.py` build a task, `time_cutoff.py` hides the
future from each example, and `leaks.py` warns of columns that give the label away.
"""
