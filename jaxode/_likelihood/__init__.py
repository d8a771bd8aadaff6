"""The likelihood of one subject's observations."""
