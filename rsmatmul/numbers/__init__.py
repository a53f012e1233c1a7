"""Numbers of every kind into prime fields, and back.

Each kind (`integers`, `floats`, `finite_fields`) writes its operands as polynomials whose
coefficients are integer matrices: one coefficient for integers and reals, two for complex numbers,
d for GF(p^d). `embedding` bounds the integer product, evaluates the polynomials mod each of the
primes that `moduli` picks, and undoes that; `remainders` joins the primes again.
"""
