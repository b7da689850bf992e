"""What every algorithm may know of a model: its laws, its rows and its start."""
