"""Synthetic systems."""
