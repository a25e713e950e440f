"""A problem as functions of lambda: the `Curve`, and the forms in which it is held."""
