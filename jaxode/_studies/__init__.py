"""What follows from a model for a study: its subjects' parameters, curves and exposure, and its best design."""
