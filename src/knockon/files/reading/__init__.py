"""Bytes to cells to tables, with an account of what was left out."""
