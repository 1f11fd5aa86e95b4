"""Charts, the HTML page and terminal summaries."""
