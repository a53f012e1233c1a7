"""A table's matrix is its rectangle of numbers. Where two readings are plausible, the user is asked."""
