"""Synthetic systems, and networks estimated from balance-sheet totals."""
