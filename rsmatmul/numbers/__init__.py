"""Numbers of every kind into prime fields, and back.

A `Kind` (`integers`, `modular`, `floats`, `finite_fields`) takes a window of an operand as a `Factor`: a polynomial
whose coefficients, its *parts*, are real matrices. Integers and reals have one part, complex numbers two, and GF(p^d)
has d. A `Survey` of the lines bounds the product, and `moduli` picks primes for that bound. The `Embedding` then gives
the residues of every lane, and restores the result from their products. Both ways go through `lane_set`, a *piece* of
the window or the tile at a time: `polynomials` handles the lanes of one prime, and `remainders` joins the primes.

Floats add `scaling` to integers, `settling` of roundings that leading bits leave in doubt, and `infinities`.
"""
