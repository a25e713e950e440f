"""Reading and checking the arguments, and the problem as the iterations see it."""
