"""This package chooses a configuration, and simulates one. Nothing here runs a job."""
