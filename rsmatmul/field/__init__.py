"""Do exact arithmetic modulo a number below 2^63.

Residues are plain integer arrays with entries in [0, p), kept in the narrowest unsigned type.
`Field` is the front for one modulus and `Lanes` for many; the heavy loops are in `kernels/`.
"""
