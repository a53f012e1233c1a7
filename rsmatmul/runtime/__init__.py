"""What this process may use, and the state that it must find and leave: threads, memory, floating point."""
