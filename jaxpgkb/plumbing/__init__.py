"""What the whole package shares: array helpers, closures, limits, and all that depends on JAX's version or backend."""
