"""Checking and repairing a product that somebody else computed.

If c = a b, then c v = a (b v) for every v, and that costs only a reading of each matrix. A *probe* is a few random
columns v for one kind of number. It finds the wrong rows; the same on the transposes finds the wrong columns.
"""
