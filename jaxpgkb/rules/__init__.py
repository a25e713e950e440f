"""Rules for choosing lambda, or the step at which to stop. They see a curve, and never a vector."""
