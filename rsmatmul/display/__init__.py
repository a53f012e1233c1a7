"""Show plain data to people."""
