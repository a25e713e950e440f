"""Matrices, functions and the operators of other libraries, as our operators."""
