"""The arrays of galois are multiplied in their own field."""

import pickle

import galois
import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import Garbage
from rsmatmul.numbers.kinds import kind_of
from rsmatmul.operands.validation import as_operand

from tests.support.oracles import assert_same


@pytest.mark.parametrize("order", [2, 7, 65537, 2**89 - 1, 2**8, 3**5, 251**2, 2**70])
def test_field_arrays_come_back_in_their_field(order):
    irreducible = {2**70: "x^70 + x^5 + x^3 + x + 1"}.get(order)
    field = galois.GF(order, irreducible_poly=irreducible, compile="python-calculate")
    a, b = field.Random((5, 7), seed=1), field.Random((7, 3), seed=2)
    a[0] = b[:, 0] = order - 1
    products = [(rs.matmul(a, b, inject={0: Garbage()}), a @ b), (rs.convolve(a[1], b[1]), np.convolve(a[1], b[1]))]
    with rs.ThreadCluster(6) as cluster:
        products.append((cluster.store(a) @ b[:, 1], a @ b[:, 1]))
    products.append((rs.matmul(a[1], b[:, 1]), (a[1] * b[:, 1]).sum()))
    for product, truth in products:
        assert type(product) is field
        assert_same(product, truth)


def test_fields_must_match():
    seven, eight = (galois.GF(order, compile="python-calculate") for order in (7, 8))
    assert_same(rs.matmul(seven([[3]]), [[-1]]), [[4]])
    for other in (seven([[1]]), [[1]]):
        with pytest.raises(TypeError, match="same field"):
            rs.matmul(eight([[1]]), other)
    with pytest.raises(ValueError, match="contradicts"):
        rs.matmul(seven([[1]]), seven([[1]]), modulus=5)
    with pytest.raises(TypeError, match="extension field"):
        rs.modmatmul(eight([[1]]), eight([[1]]), 2)


def test_fields_of_one_order_are_told_apart():
    one, other = (galois.GF(8, irreducible_poly=x, compile="python-calculate") for x in ("x^3+x+1", "x^3+x^2+1"))
    with pytest.raises(TypeError, match=r"x\^3 \+ x \+ 1 and x\^3 \+ x\^2 \+ 1"):
        rs.matmul(one([[1]]), other([[1]]))


@pytest.mark.parametrize("order", [7, 8])
def test_a_pickled_kind_finds_its_field_again(order):
    field = galois.GF(order, compile="python-calculate")
    operand = as_operand("a", field([[1]]))
    pickled = pickle.dumps(kind_of(operand.form, operand.form, modulus=None, precision=None, dtype=None))
    assert b"galois" not in pickled
    assert pickle.loads(pickled).field_class is field
