"""Recommendations: the scorecard of pairs, and each entity's best items under any model."""
