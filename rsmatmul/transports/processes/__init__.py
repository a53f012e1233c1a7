"""This transport's workers are child processes on this machine."""
