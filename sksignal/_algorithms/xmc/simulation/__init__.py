"""Step 1 of both algorithms: the paths that XMC learns from."""
