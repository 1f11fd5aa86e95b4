"""One module for each question that a user asks, and nothing else."""
