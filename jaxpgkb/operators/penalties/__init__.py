"""Penalties: the M in x'Mx, what can stand for it, and their files."""
