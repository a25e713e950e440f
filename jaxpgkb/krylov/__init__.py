"""The pGKB step and loop, the projected problem, inner solvers and preconditioners."""
