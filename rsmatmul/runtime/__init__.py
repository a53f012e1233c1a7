"""What the process may use, and what state it must keep: threads, memory and floating point."""
