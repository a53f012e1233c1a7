"""From the operands to windows, and from tiles to the result, within a memory budget."""
