"""How good scores are: the figures and the curves behind them.

Read `figures.py` first: `measure` turns labels and scores into `Metrics`. `curves.py` has the
areas, and `ranking.py` the figures of each entity's best items.
"""

from relearn.metrics.figures import Metrics, Outcome, mean_of, measure, measure_together

__all__ = ["Metrics", "Outcome", "mean_of", "measure", "measure_together"]
