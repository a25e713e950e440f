"""Ways to find x at a given lambda. They know nothing of rules, and carry no derivative."""
