"""Rules for stopping and for lambda. They see a curve, never a vector."""
