"""Workers as child processes on this machine."""
