"""The derivatives of x and lambda, which follow from their optimality conditions."""
