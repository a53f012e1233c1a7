"""Several masters, each with a part of the operands and of the result.

`roles` wraps each step of a lone master in an exchange of `messages`. `parts` finds the layout, and `sketches` the
check. Every master makes the same exchanges in the same order.
"""
