"""The live page of `explore`. Its routes are private."""
