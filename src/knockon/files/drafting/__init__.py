"""The `knockon.toml` that `init` drafts, from a look at a folder's files."""
