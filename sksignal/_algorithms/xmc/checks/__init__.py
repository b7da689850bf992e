"""What the chain and the windowed learners find out about themselves on new paths."""
