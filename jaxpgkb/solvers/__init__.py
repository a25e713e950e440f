"""The three solvers, the plan that picks their strategy, and the outer methods that call them."""
