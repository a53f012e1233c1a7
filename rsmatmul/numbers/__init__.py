"""Map numbers of every kind into prime fields, and back.

A `Kind` (`integers`, `modular`, `floats`, `finite_fields`) takes a window of an operand as a `Factor`: a polynomial
whose coefficients, its *components*, are real matrices. Integers and reals have one component, complex numbers two, and
GF(p^d) has d. A `Survey` of the lines bounds the product, and `prime_selection` picks primes for that bound. The
`Embedding` then gives the residues of every lane, and restores the result from their products. Both ways go through
`lane_set`, a *piece* of the window or the tile at a time: `components` handles the lanes of one prime, and `crt` joins
the primes by the Chinese remainder theorem. Floats add `scaling` to integers, `leading_bits` and `infinities`.
"""
