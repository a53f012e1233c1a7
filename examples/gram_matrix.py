"""A Gram matrix of floats. The product is long and thin, so the inner dimension is the one to split."""

from fractions import Fraction

import numpy as np

import rsmatmul as rs

samples = np.random.default_rng(0).standard_normal((20_000, 8)) * np.logspace(-6, 6, 8)

gram, report = rs.matmul(
    samples.T, samples, split=(1, 1), inner=4, inject={1: rs.adversary.BitFlip()}, return_report=True
)
print(report)

exact = sum(Fraction(x) * Fraction(y) for x, y in samples[:, :2].tolist())
print(f"entry (0, 1): exact {float(exact)!r}, here {gram[0, 1].item()!r}, NumPy {(samples.T @ samples)[0, 1].item()!r}")
assert gram[0, 1] == float(exact)
