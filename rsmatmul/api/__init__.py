"""The public calls. They check their arguments and hand the job to the one driver loop."""
