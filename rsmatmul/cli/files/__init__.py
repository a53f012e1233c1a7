"""Read and write matrix files. A reader says what it skips, and its errors give the place and cause."""
