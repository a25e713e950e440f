"""Rules for choosing lambda, or the step at which to stop. A rule sees a curve, and never x or b."""
