"""A sparse Cholesky factorization and its selected inverse, on the host.

No library serves. CHOLMOD's supernodal part is under the GPL, and SuperLU and QDLDL have no
selected inverse and take several times as long to factor.
"""
