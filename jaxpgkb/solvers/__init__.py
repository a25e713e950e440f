"""SPR, Hybrid and Tikhonov, and the checks that every call passes through."""
