"""Every feature that the guides show, beside the twenty lines that a user would write for it."""
