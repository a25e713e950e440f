"""The three solvers, the plan that picks their engine, the loop around it, and derivatives."""
