"""The pGKB process: Algorithms 1 and 2, their basis, and the one scan."""
