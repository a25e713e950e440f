"""Linear algebra for G = A'A + lam M: CG, preconditioners, factorisations, and estimates of traces and covariances."""
