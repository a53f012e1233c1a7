"""An adversary is any function from result to result. This one keeps every row's and column's sum."""

import numpy as np

import rsmatmul as rs

MODULUS = 65537


def fool_checksums(result):
    forged = result.astype(np.int64)
    forged[:2, :2] += [[1, -1], [-1, 1]]
    return forged % MODULUS


a, b = np.random.default_rng(0).integers(0, MODULUS, (2, 100, 100))
product, report = rs.matmul(a, b, modulus=MODULUS, inject={2: fool_checksums}, audit=True, return_report=True)
print(report)
assert np.array_equal(product, a @ b % MODULUS)
assert report.faulty == (2,)
