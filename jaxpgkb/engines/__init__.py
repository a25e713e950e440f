"""Ways to solve one quadratic problem."""
