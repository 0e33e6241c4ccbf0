"""Kernels on arrays that the models share: sparse Cholesky, least squares, BLUPs, quadrature."""
