"""Forward models: the A in |Ax - b|^2."""
