"""This module has operands of every kind, their true products, and a way to force small tiles on small data."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.engine import plan
from rsmatmul.engine.regions import Sizes
from rsmatmul.master import surveyor
from rsmatmul.master.dispatcher import Dispatcher

from tests.support.float_oracles import exact
from tests.support.oracles import exact_product


def _integers(rng, shape):
    return rng.integers(1, 2**20, shape) * rng.choice([-1, 1], shape)


# For each kind, how to make an operand, and the keywords.
KINDS = {
    "integers": (_integers, {}),
    "huge": (lambda rng, shape: _integers(rng, shape).astype(object) ** 5, {}),
    "prime": (_integers, {"modulus": 65537}),
    "wide modulus": (lambda rng, shape: _integers(rng, shape) << 40, {"modulus": 2**62}),
    "floats": (lambda rng, shape: rng.standard_normal(shape), {}),
    "scattered floats": (lambda rng, shape: np.ldexp(rng.standard_normal(shape), rng.integers(-200, 200, shape)), {}),
    "complex": (lambda rng, shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape), {}),
}


def operands(kind, rows, terms, columns, seed=0):
    make, keywords = KINDS[kind]
    rng = np.random.default_rng(seed)
    return make(rng, (rows, terms)), make(rng, (terms, columns)), keywords


def true_product(a, b, modulus=None):
    """Compute a product by Python's integers and fractions."""
    if a.dtype.kind not in "fc" and b.dtype.kind not in "fc":
        return exact_product(a, b, modulus)
    rounded = np.vectorize(float, [float])
    real, imaginary = exact(a, b)
    if a.dtype.kind != "c" and b.dtype.kind != "c":
        return rounded(real)
    return rounded(real) + 1j * rounded(imaginary)


def wide_floats(cancels):
    """Return operands with rows too wide for all bits to pay. Only a far bit decides how entry (100, 105) is rounded.

    With `cancels`, the leading bits of 160 entries in the first rows cancel, which takes a second round.
    """
    a, b, _ = operands("floats", 120, 40, 130)
    a[:, 0] *= 1e-300
    a[100] = 0
    a[100, [3, 20, 39]], b[[3, 20, 39], 105] = (1, 2.0**-53, 2.0**-900), 1
    if cancels:
        a[:20, 1:], b[1:, :8] = [1, -1] * 19 + [0], 1
    return a, b


@cache
def true_wide_product(cancels):
    product = true_product(*wide_floats(cancels))
    assert product[100, 105] == 1 + 2.0**-52
    return product


def with_traffic(a, b, **keywords):
    """Return a product, and the bytes of the shares that were sent for it."""
    product, report = rs.matmul(a, b, return_report=True, **keywords)
    return product, report.bytes_sent


class Sliced:
    """This array offers only a shape, a type and slicing, and remembers the most entries that were asked for."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.largest = values, values.shape, values.dtype, 0

    def __getitem__(self, window):
        self.largest = max(self.largest, np.size(self.values[window]))
        return self.values[window]

    def __setitem__(self, window, values):
        self.values[window] = values


def lazily(values):
    """Python integers are taken only from an array in memory."""
    return values if values.dtype == object else Sliced(values)


@contextmanager
def refused_before_any_work(error, words):
    """Act as `pytest.raises`, and require that no job was started."""
    with (
        mock.patch.object(Dispatcher, "start", side_effect=AssertionError("the work had begun")),
        pytest.raises(error, match=words),
    ):
        yield


@contextmanager
def cut_into(rows, terms, columns, stack=1, section=10**9, section_stack=10**9, strip_rows=None):
    """Every call's jobs have these sizes, and its sections so many lines, whatever its budget.

    An operand that is stored on remote workers has strips of `strip_rows`.
    """

    def outline(problem, resources):
        sizes = Sizes(section_stack, section, 1, section)
        return replace(plan.make_outline(problem, resources), may_hold=False, section_sizes=sizes)

    def tiling(outline, region, embedding, stored_lanes, is_held):
        is_remote = outline.resources.workers.is_remote
        sizes = Sizes(stack, rows, terms, columns)
        return plan.Plan(outline.problem, region, sizes, 1 + is_remote, 1 << 20, strip_rows if is_remote else None)

    with mock.patch.multiple(surveyor, make_outline=outline, make_plan=tiling):
        yield
