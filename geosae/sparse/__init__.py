"""Supernodal Cholesky factors, solves and selected inverses."""
