"""How times are read: their grid, which of them are absent, and which come next."""
