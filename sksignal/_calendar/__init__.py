"""The one calendar: how times are read, which of them are absent, and what follows."""
