"""From rows under their headers to a checked table."""
