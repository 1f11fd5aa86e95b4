"""What an analysis returns, and reopening it."""
