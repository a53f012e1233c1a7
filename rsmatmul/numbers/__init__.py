"""Numbers of every kind into prime fields, and back.

A `Kind` (`integers`, `floats`, `finite_fields`) takes a window of an operand as a `Factor`: a polynomial whose
coefficients, its *parts*, are real matrices. Integers and reals have one part, complex numbers two, GF(p^d) has d.
A `Survey` of the lines bounds the product, and `moduli` picks primes for that bound. The `Embedding` then gives the
residues of every lane, and restores the result from their products: `polynomials` handles the lanes of one prime,
and `remainders` joins the primes.
"""
