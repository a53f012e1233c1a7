"""Checking and repairing a product, against computing it."""

import ml_dtypes
import numpy as np

import rsmatmul as rs

from common import heading, race, rng, show

SIZE = 4096


def checking():
    heading(f"check and repair, one thread, over NumPy's float64 product of the same shape ({SIZE}^3 unless stated)")
    a, b = rng.standard_normal((2, SIZE, SIZE))
    # Their sums stay below 2^53, so BLAS gives the exact product. The check's cost does not depend on their size.
    x, y = rng.integers(-(2**20), 2**20, (2, SIZE, SIZE))
    cases = {"float64": (a, b, a @ b), "int64": (x, y, (x.astype(float) @ y.astype(float)).astype(np.int64))}
    contestants = {"product": lambda: a @ b}
    targets = {}
    for name, (left, right, product) in cases.items():
        wrong = product.copy()
        wrong[rng.integers(SIZE, size=100), rng.integers(SIZE, size=100)] += 1
        assert rs.check(left, right, product)
        assert not rs.check(left, right, wrong)
        assert abs(rs.repair(left, right, wrong) - product).max() < 1e-6
        for label, at_most, call, c in [
            (f"check, {name}", 0.1, rs.check, product),
            (f"check, {name}, listing 100 scattered errors", None, rs.check, wrong),
            (f"repair of 100 scattered errors, {name}", 0.25, rs.repair, wrong),
        ]:
            contestants[label] = lambda call=call, operands=(left, right, c): call(*operands)
            targets[label] = at_most
    narrow = [matrix.astype(np.float32) for matrix in cases["float64"]]
    contestants["check, float32"] = lambda: rs.check(*narrow)
    brain = [matrix.astype(ml_dtypes.bfloat16) for matrix in narrow[:2]]
    brain.append((brain[0].astype(np.float32) @ brain[1].astype(np.float32)).astype(ml_dtypes.bfloat16))
    contestants["check, bfloat16"] = lambda: rs.check(*brain)
    z = cases["int64"][2]
    for label, modulus in (("65537", 65537), ("2^32, which needs 64 columns", 2**32), ("2^64, likewise", 2**64)):
        contestants[f"check mod {label}"] = lambda modulus=modulus: rs.check(x, y, z, modulus)
    times = race(contestants, rounds=3)
    unit = times.pop("product")
    for label, taken in times.items():
        show(label, taken / unit, at_most=targets.get(label))
    heading("check, over NumPy's product in the same type")
    for dtype in ("float64", "float32"):
        for shape in (*((size,) * 3 for size in (256, 512, 768, 1024, 2048)), (128, 3072, 768), (50, 200_000, 50)):
            show("{}, {} x {} x {}".format(dtype, *shape), _ratio(dtype, *shape))


def _ratio(dtype, rows, terms, columns):
    a, b = rng.standard_normal((rows, terms), dtype), rng.standard_normal((terms, columns), dtype)
    c = a @ b
    times = race({"product": lambda: a @ b, "check": lambda: rs.check(a, b, c)})
    return times["check"] / times["product"]
