"""What to learn: the target, its examples and labels, and what each example may see.

Read `task.py` first. `from_tables.py` and `facts/from_facts.py` build a task.

| to change | open |
|---|---|
| how the text of a question is read | `question/` |
| the examples of a column or a link | `targets/` |
| a forecast's moments, examples and labels | `forecasts/` |
| when a row, a value or a label becomes known | `time/` |
"""
