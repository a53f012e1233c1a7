"""This transport's workers are MPI ranks."""
