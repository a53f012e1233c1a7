"""This package checks and repairs a product that somebody else computed, by Freivalds' method.

If c = a b, then c v = a (b v) for every v, and that costs only a reading of each matrix. A `RowTest` draws a few random
columns v for one kind of number. It finds the wrong rows, and on the transposes it finds the wrong columns.
"""
