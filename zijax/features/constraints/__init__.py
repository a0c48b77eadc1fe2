"""Linear equations and inequalities that the coefficients must satisfy."""
