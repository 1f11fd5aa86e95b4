"""Folders, written whole or not at all; and reopening results."""
