"""A problem as functions of lambda: the curve, the small pencil, and traces."""
