"""Exact arithmetic modulo a number below 2^63.

Residues are plain integer arrays with entries in [0, p), kept in the narrowest unsigned type.
`Field` is the front; the heavy loops are in interchangeable kernels (see `kernel.py`).
"""
