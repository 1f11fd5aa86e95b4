"""`knockon.toml`, and finding the file of each table."""
