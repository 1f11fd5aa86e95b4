"""Making a result fit to pass on."""
