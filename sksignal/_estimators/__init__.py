"""The public estimators: a base class that owns the calls, and a file for each method."""
