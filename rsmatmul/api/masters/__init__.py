"""What the masters of a call do together. With one master, all of it is trivial."""
