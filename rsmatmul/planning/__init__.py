"""Choosing a configuration, and simulating one. Nothing here runs a job."""
