"""From bytes to rows under their headers, for each kind of file."""
