"""Step 2b of both algorithms: the choices that are made on the validation paths."""
