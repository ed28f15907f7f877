"""What every learner shares: settings, the registry, searches, refinement and optimisers.

Read `base.py` first. The algorithms themselves are in a folder for each family: `boost/`, `lpad/`,
`mln/` and `ilp/`.
"""
