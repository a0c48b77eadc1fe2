"""The lasso and its relatives, their paths, and screening."""
