"""Objects described by named parameters, some of which may be free."""
