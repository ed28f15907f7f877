"""Figures and curves from labels and scores."""
