"""The two ways to choose lambda: on the curve of a quadratic problem, and on a ladder of solves."""
