"""How plain data is shown to people."""
