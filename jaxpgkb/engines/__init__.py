"""Ways to improve x at a given lambda."""
