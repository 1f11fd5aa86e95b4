"""One scenario in full: the rules, their rounds and their limit."""
