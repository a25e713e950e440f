"""Derivatives from optimality conditions, and those of a solve that failed."""
