"""Choose a configuration, and simulate one. Nothing here runs a job."""
