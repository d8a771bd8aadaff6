"""Dosing and observation records, from files and data frames."""
