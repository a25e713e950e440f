"""Approximations to the inverse of G = A'A + lam M, for CG."""
