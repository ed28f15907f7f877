"""How good scores are: the figures and the curves behind them."""

from relearn.metrics.figures import Metrics, Outcome, mean_of, measure, measure_together

__all__ = ["Metrics", "Outcome", "mean_of", "measure", "measure_together"]
