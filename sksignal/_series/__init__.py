"""Reading the caller's tables, running an engine on them, and labelling the results."""
