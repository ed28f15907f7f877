"""What to learn: the target, its examples and labels, and what each example may see.

Read `task.py` first. `from_tables.py` and `from_facts.py` build a task, and `leaks.py` warns of
columns that give the label away.

| to change | open |
|---|---|
| how a forecast's question is read | `question_text.py`, then `question_binding.py` |
| its moments, examples and labels | `moments.py`, `forecast_examples.py`, `forecast_sql.py` |
| when a row, a date or a label becomes known | `dating.py`, `label_timing.py`, `timing.py` |
| how examples are cut into periods | `periods.py` |
"""
