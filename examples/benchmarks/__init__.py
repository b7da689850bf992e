"""Long studies of accuracy and speed. Run them with ``python -m examples.benchmarks``."""
