"""The simulation smoother: whole paths, drawn backward from learned densities."""
