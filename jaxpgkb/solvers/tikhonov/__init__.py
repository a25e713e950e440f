"""The default solver: the converged minimiser, with lambda chosen on the way."""
