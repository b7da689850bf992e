"""The extended and unscented methods, which carry one Gaussian law of the state."""
