"""How random effects covary: one structure a file."""
