"""Random defaults, their losses, and estimates from those."""
