"""A study in a committee's words."""
