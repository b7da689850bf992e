"""The extended and unscented methods, which carry one Gaussian law of the state.

At each row, the model's laws are replaced by linear ones (``linearise``), and a square
root Kalman filter takes a step (``belief``). Start with ``filtering``.
"""
