"""Interpolate and decode Reed-Solomon codes on arbitrary points, for one word or for millions.

A position is an index into the code's points. Words in bulk are a mapping from position to an
array; all the arrays have one shape, and each entry of that shape is one word.
"""
