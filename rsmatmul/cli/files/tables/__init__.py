"""Tables of text. A line or a column is left out, or cells are merged, only if no other reading fits the file."""
