"""Chooses and fits a few factors, given columns of numbers. Nothing here knows of a database.

Read `selection.py` first: `select_factors` takes `Column`s and an `Outcome`, and returns a `Card`.
`search.py` adds one factor at a time. `terms.py` has the forms that a factor can take.
`screening.py` ranks the columns, `shapes.py`, `conjunctions.py` and `interactions.py` propose
factors, `evidence.py` tests them, `fit.py` weighs them together by the loss in `losses.py`, and
`simplify.py` makes them plain. `guesses.py` has the obvious guess, from which a number starts.
"""
