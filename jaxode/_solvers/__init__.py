"""Solver classes for diffrax, and the linear algebra that they need."""
