"""The steps from a user's arguments to a checked and scaled problem, with its noise model."""
