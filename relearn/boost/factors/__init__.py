"""Chooses and fits a few factors, given columns of numbers. Nothing here knows of a database.

Read `selection.py` first: `select_factors` takes `Column`s and an `Outcome`, and returns a `Card`.
`search.py` adds one factor at a time. `terms.py` has the forms that a factor can take,
`shortlist.py`, `shapes.py` and `conjunctions.py` propose them, `evidence.py` and `penalties.py`
judge them, `fit.py` weighs them together, and `simplify.py` makes them plain.
"""
