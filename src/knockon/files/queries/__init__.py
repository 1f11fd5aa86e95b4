"""SQL on files, through DuckDB, and on databases."""
