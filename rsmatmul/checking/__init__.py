"""Checking and repairing a product that somebody else computed, by Freivalds' method.

If c = a b, then c v = a (b v) for every v, and that costs only a reading of each matrix. For exact numbers a few random
columns v decide (`exact_numbers`). For floats they only `screen` the rows, and a `judge` decides within a `tolerance`.
"""
