"""From formulas and frames to arrays."""
