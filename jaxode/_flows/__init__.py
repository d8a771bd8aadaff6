"""Ways to advance a state over one smooth interval, and to pull a cotangent back over it."""
