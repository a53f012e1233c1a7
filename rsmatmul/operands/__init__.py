"""What callers hand in, and where results go. Every operand of every call passes `door`."""
