"""`knockon.toml`, finding the file of each table, and the draft that `init` writes."""
