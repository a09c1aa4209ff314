"""Sparse Cholesky factors, selected inverses and Kronecker patterns."""
