"""Many solves side by side: how `vmap` runs the loops of one solve for all members of a batch."""
