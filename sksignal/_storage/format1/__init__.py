"""The reader of format 1, which pickled the private classes of its release."""
