"""All that can be done with G = A'A + lam M: solves, traces, determinants, diagonals and samples."""
