"""The preconditioned Golub-Kahan bidiagonalization of H. Li, SIAM J. Sci. Comput. 46(4), 2024.

A reader of the paper should take the modules in this order: `process` has Algorithms 1 and 2, `basis` their two bases,
`algorithms` Algorithms 3 and 4, and `moving_shift` the variant that the default solver runs.
"""
