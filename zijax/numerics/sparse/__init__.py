"""A sparse Cholesky factorization and its selected inverse, on the host."""
