"""Every kernel that this CPU has meets the same contract."""

import itertools

import flint
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmatmul.field import transform
from rsmatmul.field.field import Field
from rsmatmul.field.kernels import planes
from rsmatmul.field.lanes import Lanes
from rsmatmul.field.primes import is_prime
from rsmatmul.runtime import threads

from tests.support.oracles import PRIMES, assert_same, exact_convolution, exact_product, primes, residues, seeds

moduli = primes | st.integers(2, 63).flatmap(lambda bits: st.integers(2 ** (bits - 1), 2**bits - 1))
sizes = st.integers(1, 40) | st.sampled_from([63, 64, 65, 97, 130, 260])
TRANSFORM_PRIMES = [257, 65537, 998244353, 562949948178433]


def instructions_of(kernel):
    return getattr(kernel, "instructions", (planes.SHORTS,))


def flint_product(a, b, p):
    product = flint.nmod_mat(a.tolist(), p) * flint.nmod_mat(b.tolist(), p)
    return np.array([int(x) for x in product.entries()], object).reshape(len(a), -1)


@given(p=moduli, shape=st.tuples(sizes, sizes, sizes), seed=seeds, narrow=st.tuples(*[st.booleans()] * 3))
def test_product_of_any_shape_and_width(kernel, p, shape, seed, narrow):
    rng, field = np.random.default_rng(seed), Field(p)
    a_type, b_type, out_type = (field.dtype if flag else np.int64 for flag in narrow)
    a, b = residues(rng, p, *shape[:2]).astype(a_type), residues(rng, p, *shape[1:]).astype(b_type)
    frame = np.ones((shape[0] + 2, shape[2] + 2), out_type)
    field.matmul(a, b, frame[1:-1, 1:-1])
    assert_same(frame, np.pad(flint_product(a, b, p), 1, constant_values=1))


@pytest.mark.parametrize("p", [4093, 65521])
@pytest.mark.parametrize("terms", [25, 1101])
def test_every_ragged_end_of_a_packed_product_of_16_bit_residues(kernel, rng, p, terms):
    a = residues(rng, p, 211, terms).astype(np.uint16)
    b = residues(rng, p, terms, 82).astype(np.uint16)
    expected = a.astype(np.int64) @ b % p
    for width in range(13, 83):
        frame = np.ones((211, 83), np.uint16)
        Field(p).matmul(a, b[:, :width], frame[:, :width])
        assert np.array_equal(frame[:, :width], expected[:, :width])
        assert (frame[:, width:] == 1).all()


def worst_pairs(p):
    pairs = [(p - 2, p - 2), (p - 1, p - 1), (p // 2, p // 2), (p // 2 + 1, p // 2), (p - 1, p // 2 + 1)]
    # The largest digits: 0xFFFF unsigned, and -0x8080 and 0x7F7F signed; then the largest limbs.
    pairs += [(0xFFFF, -0x8080), (0xFFFF, 0x7F7F), (255, -128), (-0x8000, -0x8080), (2**21 - 1, 2**21 - 1)]
    pairs += [(0xFFFF, 0xFFFF)]
    return [(x % p, y % p) for x, y in pairs]


@pytest.mark.parametrize("p", PRIMES)
@pytest.mark.exhaustive
def test_worst_operands_at_every_accumulator_limit(kernel, p):
    limits = {32, 256, 512, 2048, 4096} | {plan.depth for plan in planes._plans(p, instructions_of(kernel))}
    limits |= {limit for bits in (24, 26, 51, 53, 55) if 0 < (limit := 2**bits // (p - 1) ** 2) < 5000}
    field, (xs, ys) = Field(p), zip(*worst_pairs(p), strict=True)
    for inner, (rows, columns) in itertools.product(
        sorted({k + step for k in limits for step in (0, 1)} | {8193}), [(3, 3), (1, 4), (4, 1)]
    ):
        a = np.repeat(np.array(xs * rows, field.dtype)[:, None], inner, axis=1)
        b = np.repeat(np.array(ys * columns, field.dtype)[None], inner, axis=0)
        assert_same(field.matmul(a, b), [[inner * x * y % p for y in ys * columns] for x in xs * rows])


@pytest.mark.parametrize("p", [2, 3, 5, 127, 251, 256, 509, 2039, 4093, 2097143, 2965819, 5930963, 11863279])
def test_the_longest_sums_of_one_product_with_busy_low_bits(kernel, rng, p):
    """These primes need only one product of floats or of 16-bit digits, in as few stretches as their size allows."""
    for terms in (257, 513, 1024, 1025, 2048):
        for top, other in [(p - 1, p - 1), (p // 2, p // 2), (p // 2 + 3, p // 2)]:
            a, b = (top - rng.integers(0, 3, (33, terms))) % p, (other - rng.integers(0, 3, (terms, 33))) % p
            assert_same(Field(p).matmul(a, b), a @ b % p)


@pytest.mark.parametrize("p", [257, 4093, 32771, 65521, 65535])
def test_the_largest_sums_of_16_bit_residues(kernel, rng, p):
    """An entry's bytes are multiplied by w and 256 w, so the sums are largest where both of those are near p / 2."""
    field, weights = Field(p), np.arange(p)
    centred = np.stack([weights, 256 * weights]) % p - p * (np.stack([weights, 256 * weights]) % p > p // 2)
    entry = max(range(p), key=lambda x: x % 256 + x // 256)
    for weight in (centred.sum(axis=0).argmin(), centred.sum(axis=0).argmax()):
        for rows, terms, columns in [(5, 121, 1100), (9, 3, 47), (5, 3900, 1), (7, 1930, 5), (4, 1000, 12)]:
            a, b = np.full((rows, terms), weight, np.uint16), np.full((terms, columns), entry, np.uint16)
            a, b = (a, b) if columns > 12 else (np.full_like(a, entry), np.full_like(b, weight))
            a[-1], b[:, -1] = rng.integers(0, p, (2, terms)) if columns > 1 else (a[-1], b[:, -1])
            assert_same(field.matmul(a, b), a.astype(np.int64) @ b.astype(np.int64) % p)


@pytest.mark.parametrize("p", [251, 65537, 2**31 - 1, 2**63 - 25])
@pytest.mark.exhaustive
def test_product_across_blocks_and_threads(kernel, rng, p):
    a, b = rng.integers(0, p, (401, 4200)), rng.integers(0, p, (4200, 290))
    with threads.limited(3):
        product = Field(p).matmul(a, b)
    vectors = rng.integers(0, p, (290, 8))
    assert_same(flint_product(product, vectors, p), flint_product(a, flint_product(b, vectors, p), p))


@pytest.mark.parametrize("p", [int(2**bits * part) | 1 for bits in range(18, 29) for part in (0.7, 0.999)])
@pytest.mark.exhaustive
def test_large_sums_with_busy_low_bits(kernel, rng, p):
    """Equal terms can sum exactly past a bound; terms that are only nearly extreme cannot."""
    bits = p.bit_length()
    for rows, terms, columns in [(3, 32, 50), (3, 2048, 3), (30, 2048, 30)]:
        for top, other in itertools.product([p - 1, p // 2], [p // 2, 2 ** (bits - 1) - 2 ** (bits // 2 - 1)]):
            a, b = top - rng.integers(0, 9, (rows, terms)), other - rng.integers(0, 9, (terms, columns))
            assert_same(Field(p).matmul(a, b), flint_product(a, b, p))
            assert_same(Field(p).matmul(b.T, a.T), flint_product(b.T, a.T, p))


@pytest.mark.parametrize("p", [2**bits + step for bits in (17, 19, 21, 23, 25) for step in (9, 2 ** (bits - 2) + 1)])
def test_the_fold_of_the_largest_digits_with_the_largest_weights(kernel, rng, monkeypatch, p):
    """Just past a power of two, the high digits' weight is nearly p, and their sums come near 2^31."""
    if planes.SHORTS not in instructions_of(kernel):
        pytest.skip("this kernel multiplies no 16-bit digits")
    half = -(-p.bit_length() // 2)
    plan = next(x for x in planes._digit_plans(p, planes.SHORTS) if len(x.products) == 4)
    monkeypatch.setattr(planes, "cheapest", lambda *arguments, **keywords: plan)
    largest = 2 ** (2 * half - 1) - 2 ** (half - 1) - 1
    a, b = (largest - rng.integers(0, 2 ** (half + 2), shape) for shape in [(40, plan.depth), (plan.depth, 40)])
    assert_same(Field(p).matmul(a, b), flint_product(a, b, p))


@pytest.mark.parametrize("outliers", [1, 500])
def test_outliers_in_each_lane_and_type(kernel, rng, outliers):
    for p, dtype in [(257, np.uint16), (65537, np.uint32), (65537, np.int64)]:
        a, b = rng.integers(0, min(p // 3, 30000), (2, 3, 40, 700)).astype(dtype)
        for x in (a, b):
            for value in (p - 1, p // 2, 32640 % p):
                x[1, rng.integers(0, 40, outliers), rng.integers(0, 700, outliers)] = value
        b = np.ascontiguousarray(b.swapaxes(1, 2))
        assert np.array_equal(Lanes([p] * 3).matmul(a, b), a.astype(np.int64) @ b.astype(np.int64) % p)


def test_the_residue_that_two_digits_cannot_hold(kernel, rng):
    p = 65537
    a, b = rng.integers(0, 30000, (200, 300)), rng.integers(0, 30000, (300, 200))
    for value in (65536, 32640, 32768):
        a[:2, 7] = a[1, 8] = b[7, 3:5] = b[9, 0] = value
        b[8, 1], a[5, 9] = 32640, 65536
        assert_same(Field(p).matmul(a, b), a @ b % p)


@given(p=moduli, counts=st.tuples(sizes, sizes), rows=st.integers(1, 3), columns=sizes, seed=seeds)
def test_combine(kernel, p, counts, rows, columns, seed):
    rng, field = np.random.default_rng(seed), Field(p)
    weights = residues(rng, p, *counts)
    blocks = residues(rng, p, counts[1], rows, columns).astype(field.dtype)
    outs = np.zeros((counts[0], rows, columns + 1), [field.dtype, np.int64][seed % 2])
    field.combine(weights, list(blocks), list(outs[:, :, :-1]))
    assert_same(outs[:, :, :-1].reshape(counts[0], -1), flint_product(weights, blocks.reshape(counts[1], -1), p))
    assert not outs[:, :, -1].any()


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", ">i4"])
def test_reduce_takes_the_whole_range_of_every_type(kernel, rng, dtype):
    native = np.dtype(dtype).newbyteorder("=")
    limits = np.iinfo(native)
    values = rng.integers(limits.min, limits.max, (5, 37), native, endpoint=True).astype(dtype)
    values[0, :3] = limits.min, limits.max, 0
    for p in [*PRIMES, 256, 2**32, 2**63 - 1]:
        assert_same(Field(p).reduce(values), values.astype(object) % p)
        assert_same(Field(p).reduce(values.T[::-1]), values.T[::-1].astype(object) % p)


def test_an_entry_that_changes_while_it_is_reduced_still_gives_a_residue(kernel):
    entries = np.ones((1, 3), np.int64)

    class Changing(np.ndarray):
        def max(self):
            largest = super().max()
            entries[0, 0] = 100
            return largest

    assert Field(7).reduce(entries.view(Changing))[0, 0] in (1, 100 % 7)


@given(p=st.sampled_from(TRANSFORM_PRIMES[1:]), lengths=st.tuples(sizes, sizes), seed=seeds)
def test_convolve(kernel, p, lengths, seed):
    a, b = (residues(np.random.default_rng(seed), p, 1, length) for length in lengths)
    assert_same(Field(p).convolve(a, b)[0], exact_convolution(a[0], b[0], p))


@pytest.mark.parametrize("length", [30000, 65536])
@pytest.mark.exhaustive
def test_long_convolution_at_the_largest_prime(kernel, rng, length):
    p = TRANSFORM_PRIMES[-1]
    for a in (residues(rng, p, 1, length), np.full((1, length), p - 1), np.full((1, length), p // 2)):
        expected = flint.nmod_poly(a[0].tolist(), p) * flint.nmod_poly(a[0, ::-1].tolist(), p)
        assert flint.nmod_poly(Field(p).convolve(a, a[:, ::-1])[0].tolist(), p) == expected


def test_transform_primes_are_what_they_claim():
    assert all(flint.fmpz(p).is_prime() and transform.can_convolve(p, 256) for p in TRANSFORM_PRIMES)
    assert TRANSFORM_PRIMES[-1] > 0.999 * transform.PRIME_LIMIT


@pytest.mark.parametrize("p", [*PRIMES, 2**31, 2**63 - 1])
@pytest.mark.parametrize("count", [1, 5, 200])
def test_entry_by_entry_arithmetic(rng, p, count):
    x, y = residues(rng, p, 2, count)
    field, big_x, big_y = Field(p), x.astype(object), y.astype(object)
    assert_same(field.add(x, y), (big_x + big_y) % p)
    assert_same(field.subtract(x, y), (big_x - big_y) % p)
    assert_same(field.multiply(x, y), big_x * big_y % p)
    assert_same(field.small_matmul(x[None], y[:, None]), exact_product(x[None], y[:, None], p))
    if is_prime(p):
        assert_same(field.inverse(x[x > 0]), [pow(value, -1, p) for value in x[x > 0].tolist()])


@given(st.integers(0, 2**64 - 1) | st.integers(0, 1000) | st.sampled_from([3215031751, 3825123056546413051]))
def test_primality(n):
    assert is_prime(n) == bool(flint.fmpz(n).is_prime())
