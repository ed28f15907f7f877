"""Markov logic: clausal form, pseudo-likelihood, weights and inference."""
