"""This package reads tables of text. It skips a line or a column, or merges cells, only if no other reading fits."""
