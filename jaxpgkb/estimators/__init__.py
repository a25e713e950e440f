"""Traces, determinants and covariances: what is asked of G, and how to estimate it with no factorisation."""
