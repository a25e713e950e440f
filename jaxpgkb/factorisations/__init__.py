"""Exact inverses of G, from the structure or the small size of A and M. Each knows the whole curve."""
