"""What users declare: models, parameters, events, distributions, populations and data."""
