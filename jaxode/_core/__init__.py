"""Tools that know nothing of models: differentiation rules, program analysis, statuses and errors."""
