"""Integers of every size are multiplied exactly, or mod any number."""

import galois
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rsmatmul as rs
from rsmatmul.adversary import Garbage

from tests.support.oracles import assert_same, exact_convolution, exact_product

sizes = st.integers(1, 5)
integer_types = arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.boolean_dtypes()


@st.composite
def operands(draw, make):
    rows, terms, columns = draw(sizes), draw(sizes), draw(sizes)
    return draw(make((rows, terms))), draw(make((terms, columns)))


machine_integers = operands(lambda shape: arrays.arrays(integer_types, shape))
big_integers = operands(
    lambda shape: st.integers(0, 400).flatmap(
        lambda bits: arrays.arrays(object, shape, elements=st.integers(-(2**bits), 2**bits))
    )
)


@given(machine_integers)
def test_machine_integers_give_int64_or_overflow(kernel, pair):
    truth = exact_product(*(x.astype(np.uint8) if x.dtype == bool else x for x in pair))
    assert_same(rs.matmul(*pair, dtype=object), truth)
    if all(-(2**63) <= value < 2**63 for value in truth.flat):
        product = rs.matmul(*pair)
        assert_same(product, truth)
        assert product.dtype == np.int64
    else:
        with pytest.raises(OverflowError, match="dtype=object"):
            rs.matmul(*pair)


@given(big_integers)
def test_python_integers(pair):
    product = rs.matmul(*pair)
    assert_same(product, exact_product(*pair))
    assert {type(value) for value in product.flat} == {int}


@given(
    pair=machine_integers.filter(lambda pair: bool not in (pair[0].dtype, pair[1].dtype)) | big_integers,
    modulus=st.integers(2, 300)
    | st.integers(2, 2**200)
    | st.sampled_from([2**32, 2**63, 2**63 + 1, 2**64, 2**127 - 1]),
)
def test_any_modulus(pair, modulus):
    assert_same(rs.matmul(*pair, modulus=modulus), exact_product(*pair, modulus))


@pytest.mark.parametrize("terms", [1, 3, 64])
def test_products_that_meet_their_bound(terms):
    """Equal entries make Cauchy-Schwarz an equality, so any slip in the bound or the range shows."""
    for value in (int(2 ** (quarter / 4)) for quarter in range(0, 400, 3)):
        a = np.array([[value] * terms, [-value] * terms], object)
        assert_same(rs.matmul(a, a.T), exact_product(a, a.T))


def test_a_result_just_below_the_first_prime():
    (prime,) = rs.matmul([[2**20]], [[2**20]], return_report=True)[1].moduli
    for value in (prime // 2, prime // 2 + 1, prime - 1, -(prime - 1)):
        assert rs.matmul([[value]], [[1]])[0, 0] == value


def test_known_answers():
    assert_same(rs.matmul(*[np.full((3, 3), 200, np.uint8)] * 2), np.full((3, 3), 120000))
    assert rs.matmul([[2**27 + 1]], [[2**27 + 1]])[0, 0] == 18014398777917441
    with pytest.raises(OverflowError, match="dtype=object"):
        rs.matmul([[2**62, 2**62]], [[1], [1]])
    assert rs.matmul([[2**62, 2**62]], [[1], [1]], dtype=object)[0, 0] == 2**63
    assert rs.matmul([[2**62, 2**62]], [[1], [1]], dtype=np.uint64)[0, 0] == 2**63
    assert rs.matmul([[2**62, 2**62]], [[-1], [-1]])[0, 0] == -(2**63)
    assert rs.matmul([[2**62, 2**62]], [[2**62], [-(2**62)]])[0, 0] == 0
    assert rs.matmul([[True, True]], [[True], [True]])[0, 0] == 2


def test_an_overflow_away_from_the_longest_row():
    with pytest.raises(OverflowError):
        rs.matmul([[2**62 + 1, -(2**62) - 1], [2**62, 2**62]], [[1], [1]])
    with pytest.raises(OverflowError, match="int8"):
        rs.matmul([[101, -101], [64, 64]], [[1], [1]], dtype=np.int8)


def test_very_large_integers():
    a = np.array([[3**30000, -(5**20000)]], object)
    assert rs.matmul(a, a.T)[0, 0] == 3**60000 + 5**40000


def test_narrow_primes_are_chosen_where_they_are_cheapest(kernel, rng):
    a = rng.integers(0, 256, (1200, 1200), np.uint8)
    product, report = rs.matmul(a, a, return_report=True)
    assert np.array_equal(product, a.astype(float) @ a.astype(float))
    assert (max(report.moduli) < 256) == (kernel.name in ("avx512-vnni", "avx-vnni", "neon"))


@given(
    a=st.lists(st.integers(-(2**70), 2**70) | st.integers(-9, 9), min_size=1, max_size=40),
    b=st.lists(st.integers(-999, 999), min_size=1, max_size=40),
    split=st.tuples(sizes, sizes),
    modulus=st.sampled_from([None, 2, 65537, 998244353, 2**61 - 1, 10**30]),
    verify=st.booleans(),
)
def test_convolution_with_a_liar(kernel, a, b, split, modulus, verify):
    keywords = {"split": split, "modulus": modulus, "verify": verify, "dtype": object}
    result, report = rs.convolve(a, b, inject={1: Garbage()}, return_report=True, **keywords)
    assert_same(result, exact_convolution(np.array(a, object), b, modulus))
    assert (report.threshold, report.faulty) == (sum(split) - 1, (1,))


def test_convolution_refuses_what_does_not_apply():
    for arguments, keywords, error in [
        (([], [1]), {}, ValueError),
        (([[1]], [1]), {}, ValueError),
        (([1], [1]), {"inner": 2}, ValueError),
        (([1], [1]), {"mode": "same"}, TypeError),
    ]:
        with pytest.raises(error):
            rs.convolve(*arguments, **keywords)


@pytest.mark.parametrize("modulus", [None, 65537])
def test_any_byte_but_zero_is_true(modulus):
    assert rs.matmul(np.uint8([[255, 0, 2]]).view(bool), [1, 2, 3], modulus=modulus)[0] == 4


@pytest.mark.parametrize("modulus", [2**64, 2**64 - 2**32 + 1, 2**63 + 1, 1000])
@pytest.mark.parametrize("dtype", [None, "u8", ">u8"])
def test_words_mod_a_word(rng, modulus, dtype):
    a, b = rng.integers(0, 2**64, (2, 100, 100), np.uint64)
    product = rs.matmul(a, b[:, :3], modulus=modulus, dtype=dtype)
    assert product.dtype == (dtype or (object if modulus > 2**63 else np.int64))
    assert_same(product, exact_product(a, b[:, :3], modulus))


def test_unsigned_results_in_either_byte_order():
    for dtype in ("<u8", ">u8"):
        assert rs.matmul([[2**62, 2**62]], [[1], [1]], dtype=dtype)[0, 0] == 2**63
        with pytest.raises(OverflowError):
            rs.matmul([[1]], [[-1]], dtype=dtype)


def test_an_obvious_overflow_is_refused_before_any_work():
    events = []
    with pytest.raises(OverflowError):
        rs.matmul([[1, 1], [2**62, 2**62]], [[1], [1]], progress=events.append)
    assert events == []


def test_many_python_integers_of_mixed_sizes(rng):
    a = rng.integers(-99, 99, (300, 40)).astype(object)
    a[-1] *= 3**200
    for modulus in (None, 65537, 10**30):
        assert_same(rs.matmul(a, a[-3:].T, modulus=modulus), exact_product(a, a[-3:].T, modulus))


def test_a_huge_modulus_is_named_briefly():
    seven = galois.GF(7, compile="python-calculate")([[1]])
    for operand, keywords, error in (([[1]], {"dtype": int}, OverflowError), (seven, {}, ValueError)):
        with pytest.raises(error, match=r"do not fit|contradicts") as caught:
            rs.matmul(operand, operand, modulus=10**5000, **keywords)
        assert len(str(caught.value)) < 200
