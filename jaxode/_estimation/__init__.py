"""Optimisers, fits and their uncertainty."""
