"""Records and events in order, and the loop that flows, jumps and stores the state."""
