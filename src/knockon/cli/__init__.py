"""Options in, one library call, output."""
