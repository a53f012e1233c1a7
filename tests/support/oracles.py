"""This module has oracles and generators. Nothing here uses the library's arithmetic."""

import math
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

# Each side of every limit at which a kernel changes its method.
PRIMES = [2, 3, 7, 127, 251, 257, 4093, 4099, 8191, 8209, 65521, 65537, 65539, 131071, 262147, 2097143]
PRIMES += [16777213, 67108859, 998244353, 2**31 - 1, 4294967291, 4294967311, 2**42 - 11, 2**50 - 27]
PRIMES += [2**61 - 1, 2**63 - 25]

primes = st.sampled_from(PRIMES)
seeds = st.integers(0, 2**32 - 1)


def exact_product(a, b, modulus=None):
    """Return the product in Python integers."""
    product = np.asarray(a).astype(object) @ np.asarray(b).astype(object)
    return product if modulus is None else product % modulus


def exact_convolution(a, b, modulus=None):
    result = np.convolve(np.asarray(a).astype(object), np.asarray(b).astype(object))
    return result if modulus is None else result % modulus


def fractions(x):
    x = np.asarray(x)
    return np.array([Fraction(value) for value in x.ravel().tolist()], object).reshape(x.shape)


def fraction_product(a, b, operation=np.matmul):
    """Return a product of real operands in Fractions. It is summed in integers, since each sum of Fractions is slow."""
    (a_numerators, a_denominator), (b_numerators, b_denominator) = map(_over_common_denominator, (a, b))
    return operation(a_numerators, b_numerators) * Fraction(1, a_denominator * b_denominator)


def _over_common_denominator(x):
    values = fractions(x)
    denominator = math.lcm(*(value.denominator for value in values.flat))
    numerators = [value.numerator * (denominator // value.denominator) for value in values.flat]
    return np.array(numerators, object).reshape(values.shape), denominator


def evaluate(coefficients, x, p):
    return sum(int(c) * pow(int(x), degree, p) for degree, c in enumerate(coefficients)) % p


def residues(rng, p, *shape):
    """Draw uniform residues, mixed with the ones at which representations change."""
    values = rng.integers(0, p, shape)
    edges = np.array([0, 1, p - 1, p - 2, p // 2, p // 2 + 1, 32639, 32640, 32768]) % p
    return np.where(rng.random(shape) < 0.1, rng.choice(edges, shape), values)


def assert_same(actual, expected):
    """Require two arrays to be equal in shape and, as Python numbers, in every entry."""
    assert np.shape(actual) == np.shape(expected)
    assert np.asarray(actual).tolist() == np.asarray(expected).tolist()
