"""PEtab problems, as a population without random effects and its data."""
