"""The System and its tables, selecting agents, and preparation steps."""
