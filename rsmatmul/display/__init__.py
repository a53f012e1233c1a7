"""This package shows plain data to people."""
