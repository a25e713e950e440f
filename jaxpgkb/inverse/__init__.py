"""Ways to solve with G = A'A + lam M."""
