"""The loops that take machine numbers to the residues of all primes, and back.

`contract` says what they do, `reference` does it in NumPy, and `native` runs the C in `c/conversion/`.
"""
