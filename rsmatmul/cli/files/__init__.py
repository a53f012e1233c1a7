"""This package reads and writes matrix files. A reader says what it skips, and its errors give the place and cause."""
