"""Reading users' files into a System, and writing tables."""
