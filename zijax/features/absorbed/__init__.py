"""Fixed effects with any number of levels, which are estimated but are no coefficients."""
