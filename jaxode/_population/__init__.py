"""Conditional modes, marginal likelihoods, and the functions that map over subjects."""
