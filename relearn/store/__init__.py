"""The `relearn` schema in a user's database: models, rules, runs and prediction tables.

Read `store.py` first. `migrations.py` upgrades an older schema from the files in `sql/`.
"""
