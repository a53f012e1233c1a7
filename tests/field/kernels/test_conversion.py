"""The loops between machine numbers and residues agree with Python's integers and fractions, on every kernel."""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsmatmul.field.kernels.conversion import current_converter
from rsmatmul.field.kernels.conversion.basis import MARGIN_BITS, basis_of
from rsmatmul.field.kernels.conversion.converter import SUM_EXPONENT, SUM_LIMBS, RoundingTest, no_facts
from rsmatmul.field.primes import odd_primes
from rsmatmul.float_formats import FloatFormat

from tests.support.float_oracles import nearest_floats
from tests.support.oracles import PRIMES, assert_same, fractions, seeds

INTEGER_TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]
# Each side of the lengths at which the loops change: a vector, a group, a run and a patch.
shapes = st.sampled_from([(1, 1, 1), (2, 3, 7), (1, 17, 9), (1, 9, 64), (2, 300, 1), (1, 9, 259), (1, 1, 2051)])
layouts = st.sampled_from(["plain", "turned", "strided", "backwards", "unaligned"])
ceilings = st.sampled_from([1 << 8, 1 << 11, 1 << 16, 1 << 21, 5_931_000, 1 << 31, 1 << 42, 1 << 49])
fewer = settings(max_examples=settings.default.max_examples // 2)
powers_of_two = np.frompyfunc(cache(lambda exponent: Fraction(2) ** exponent), 1, 1)


def laid_out(values, layout):
    """Return a copy with the same entries in another layout."""
    stack, height, width = values.shape
    room = {
        "plain": lambda: np.empty_like(values),
        "turned": lambda: np.empty((stack, width, height), values.dtype).swapaxes(1, 2),
        "strided": lambda: np.empty((stack, height + 1, 2 * width), values.dtype)[:, 1:, ::2],
        "backwards": lambda: np.empty_like(values)[::-1, ::-1, ::-1],
        "unaligned": lambda: np.empty(values.nbytes + 1, np.uint8)[1:].view(values.dtype).reshape(values.shape),
    }[layout]()
    room[...] = values
    return room


def random_integers(rng, dtype, shape):
    if dtype == "?":
        return rng.random(shape) < 0.5
    limits = np.iinfo(dtype)
    values = rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)
    values = np.where(rng.random(shape) < 0.2, rng.choice(np.array([limits.min, limits.max, 0], dtype), shape), values)
    return values >> int(rng.choice([0, 0, 1, rng.integers(limits.bits)]))


def random_floats(rng, dtype, shape):
    """Draw full and short mantissas, zeros of both signs, and anything from subnormals to the largest float."""
    info = np.finfo(dtype)
    mantissas = np.where(rng.random(shape) < 0.5, rng.uniform(-1, 1, shape), rng.integers(-7, 8, shape) / 8)
    centre, spread = rng.integers(info.minexp - 30, info.maxexp), rng.choice([1, 12, 100, 2100])
    exponents = np.minimum(centre + rng.integers(-spread, spread, shape), info.maxexp - 1)
    with np.errstate(under="ignore"):
        return np.ldexp(mantissas, exponents).astype(dtype)


def primes_for(bits, ceiling):
    primes = []
    for p in odd_primes(ceiling):
        primes.append(p)
        if math.log2(math.prod(primes)) >= bits + MARGIN_BITS:
            return tuple(primes)
    return primes_for(bits, ceiling << 5)


def room_for(primes, shape, padding=0):
    """Allocate residues with rows that lie apart, as in a padded block."""
    whole = np.full((len(primes), *shape[:2], shape[2] + padding), 77, np.min_scalar_type(max(primes) - 1))
    return whole, whole[..., : shape[2]]


def residues_of(integers, primes, padding=0):
    _, residues = room_for(primes, integers.shape, padding)
    residues[...] = [integers % p for p in primes]
    return residues


def random_wide(rng, bits, shape):
    """Draw integers of up to 2^bits in size, with long runs of equal bits, which make ties and carries."""

    def one():
        length = int(rng.choice([bits, rng.integers(bits + 1)]))
        value = int.from_bytes(rng.bytes(length // 8 + 1)) % (1 << length)
        zeros = int(rng.integers(length + 1)) * int(rng.integers(2))
        value = (value >> zeros << zeros) + int(rng.integers(-1, 2))
        return value * int(rng.choice([-1, 1]))

    pool = np.array([0, 1, -1, 1 << bits, -(1 << bits)] + [one() for _ in range(60)], object)
    return pool[rng.integers(len(pool), size=shape)]


def assert_facts(facts, values, axis):
    exact = abs(fractions(values.astype(np.uint8) if values.dtype == bool else values))
    assert_same(facts[0], exact.max(axis).astype(float))
    if values.dtype.kind == "f":
        unit = np.frompyfunc(lambda x: (x.numerator & -x.numerator) / x.denominator if x else math.inf, 1, 1)
        assert_same(facts[1], unit(exact).min(axis))
    ordinary = (facts[0] < 1e100) & (facts[0] > 1e-100)
    with np.errstate(all="ignore"):
        squares = (exact.astype(float) ** 2).sum(axis)
    assert np.allclose(facts[2][ordinary], squares[ordinary], rtol=1e-12, atol=0)


@given(seeds, st.sampled_from([*INTEGER_TYPES, *["f4", "f8"] * 4]), shapes, layouts, st.sampled_from([1, 2]))
def test_measuring(kernel, seed, dtype, shape, layout, axis):
    values = (random_floats if dtype[0] == "f" else random_integers)(np.random.default_rng(seed), dtype, shape)
    facts = no_facts(shape[0], shape[3 - axis])
    for half in np.array_split(laid_out(values, layout), min(shape[axis], 2), axis):
        current_converter().measure(half, axis, facts)
    assert_facts(facts, values, axis)


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_what_is_not_finite_shows_in_its_own_line(kernel, axis, bad):
    values, facts = np.ones((1, 19, 19)), no_facts(1, 19)
    values[0, 5, 5] = bad
    current_converter().measure(values, axis, facts)
    assert np.flatnonzero(~np.isfinite(facts[0])).tolist() == [5]


@given(seeds, st.sampled_from(INTEGER_TYPES), shapes, layouts, st.sampled_from(PRIMES), st.sampled_from([0, 3]))
def test_residues_of_integers(kernel, seed, dtype, shape, layout, p, padding):
    values = random_integers(np.random.default_rng(seed), dtype, shape)
    exact, primes = values.astype(object) * 1, (p, *itertools.islice(odd_primes(p), 2))
    whole, out = room_for(primes, shape, padding)
    current_converter().residues(laid_out(values, layout), 2, None, abs(exact).max().bit_length(), primes, out, None)
    assert_same(out, [exact % p for p in primes])
    assert (whole[..., shape[2] :] == 77).all()


@fewer
@given(seeds, st.sampled_from(["f4", "f8", "f8"]), shapes, layouts, ceilings, st.sampled_from([1, 2]))
def test_residues_of_floats(kernel, seed, dtype, shape, layout, ceiling, axis):
    rng = np.random.default_rng(seed)
    values, kept = random_floats(rng, dtype, shape), int(rng.choice([2, 30, 31, 53, 62, 63, 95, 400, 511, 2098]))
    exponents = np.frexp(abs(values).max(axis))[1] - kept
    scales = powers_of_two(np.expand_dims(exponents, axis))
    exact = np.frompyfunc(round, 1, 1)(fractions(values) / scales)
    primes = tuple(itertools.islice(odd_primes(ceiling), 3))
    out, facts = room_for(primes, shape, seed % 2)[1], no_facts(shape[0], shape[3 - axis])
    current_converter().residues(laid_out(values, layout), axis, exponents, kept + 1, primes, out, facts)
    assert_same(out, [exact % p for p in primes])
    assert_facts(facts, values, axis)


def test_every_prime_of_one_byte(kernel, rng):
    primes, values = tuple(odd_primes(256)), random_integers(rng, "i8", (1, 2, 2000))
    values[0, 0] = np.arange(-1000, 1000)
    _, out = room_for(primes, values.shape)
    current_converter().residues(values, 2, None, 64, primes, out, None)
    assert_same(out, [values % p for p in primes])


@pytest.mark.parametrize("ceiling", [1 << 8, 1 << 12, 1 << 21, 5_931_000, 1 << 31])
def test_floats_whose_limbs_are_all_near_their_largest(kernel, rng, ceiling):
    primes = tuple(itertools.islice(odd_primes(ceiling), 12))
    for bits in (1, 18, 19, 27, 29, 30, 53, 54, 56, 81, 108, 510, 960, 961):
        values = np.rint(np.ldexp(rng.choice([-1, 1], (1, 1, 150)) * (1 - 0.5 ** rng.uniform(1, 53, 150)), bits - 1))
        values[0, 0, :2] = np.nextafter([2.0**bits, -(2.0**bits)], 0) // 1 + (0, 1)
        _, out = room_for(primes, values.shape)
        current_converter().residues(values, 2, np.int32([[0]]), bits, primes, out, None)
        assert_same(out, [np.frompyfunc(int, 1, 1)(values) % p for p in primes])


def test_primes_around_the_limit_of_sums_in_doubles(kernel, rng):
    values = rng.integers(-(2**63), 2**63, (1, 1, 200))
    for bits in np.linspace(19, 27, 60):
        p = next(odd_primes(int(2**bits)))
        _, out = room_for((p,), values.shape)
        current_converter().residues(values, 2, None, 64, (p,), out, None)
        assert_same(out[0], values % p)


def test_values_past_the_stated_bits_do_no_harm(kernel):
    values = np.array([[[np.nan, np.inf, -1e308, 5e-324, 3.0]]])
    for primes, exponent, bits in itertools.product([(251,), (65521,), (2**61 - 1,)], [-3000, 0, 3000], [2, 70]):
        _, out = room_for(primes, values.shape)
        current_converter().residues(values, 2, np.int32([[exponent]]), bits, primes, out, None)
        assert out.max() < primes[0]
        assert exponent or out[0, 0, 0, -1] == 3


@pytest.mark.parametrize("p", [251, 4093, 65521, 2**61 - 1])
def test_exponents_past_the_range_of_floats_still_give_zeros(kernel, p):
    values = np.array([[[1e308, -3.0, 0.0]] * 3 + [[0.0, -0.0, 0.0]] * 3])
    _, out = room_for((p,), values.shape)
    exponents = np.int32([[2045, 3000, 5000, -2047, -2048, -5000]])
    current_converter().residues(values, 2, exponents, 70, (p,), out, None)
    assert not out.any()


@fewer
@given(seeds, st.integers(0, 70) | st.integers(0, 700), shapes, ceilings, layouts)
def test_joining_integers(kernel, seed, bits, shape, ceiling, layout):
    rng = np.random.default_rng(seed)
    integers, basis = random_wide(rng, bits, shape), basis_of(primes_for(bits, ceiling))
    residues = residues_of(integers, basis.primes, seed % 2)
    limbs = current_converter().to_limbs(residues, basis)
    assert [int.from_bytes(row.tobytes(), "little", signed=True) for row in limbs] == list(integers.flat)
    words = laid_out(np.zeros(shape, np.uint64), layout)
    for modulus in (2, 255, 2**32, 2**63 + 1, 2**64 - 2**32 + 1, 2**64 - 1, 2**64, int(rng.integers(2, 2**63))):
        current_converter().modulo(residues, basis, modulus, words)
        assert_same(words, integers % modulus)
    if bits < 63:
        assert current_converter().to_words(residues, basis, words.view(np.int64))
        assert_same(words.view(np.int64), integers)


@pytest.mark.parametrize("bits", [20, 62, 64, 94, 200])
@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_the_limits_of_words(kernel, bits, dtype):
    basis, limits, out = basis_of(primes_for(bits, 256)), np.iinfo(dtype), np.zeros((1, 1, 40), dtype)
    for size, sign, step in itertools.product([0, 2**20, 2**63, 2**64, 2**94, 2**200], [1, -1], [0, -1]):
        integers = np.zeros(out.shape, object)
        integers[0, 0, 37] = value = sign * size + step
        if size <= 2**bits:
            fits = current_converter().to_words(residues_of(integers, basis.primes), basis, out)
            assert fits == (limits.min <= value <= limits.max)
            assert not fits or out[0, 0, 37] == value


@pytest.mark.parametrize("ceiling", [1 << 8, 1 << 16, 1 << 49])
def test_integers_at_the_edge_of_the_range(kernel, ceiling):
    for count in (1, 2, 4, 17, 40, 1000):
        basis = basis_of(tuple(itertools.islice(odd_primes(ceiling), count)))
        edge = int(basis.range / Fraction(2**MARGIN_BITS))
        integers = np.array([[[edge, -edge, -1]]], object)  # -1 has the largest residues
        limbs = current_converter().to_limbs(residues_of(integers, basis.primes), basis)
        assert [int.from_bytes(row.tobytes(), "little", signed=True) for row in limbs] == list(integers.flat)


@fewer
@given(seeds, st.integers(0, 400), shapes, ceilings, st.sampled_from(["f2", "f4", "f8"]), layouts)
def test_rounding(kernel, seed, bits, shape, ceiling, dtype, layout):
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    integers, basis = random_wide(rng, bits, shape), basis_of(primes_for(bits, ceiling))
    near = rng.choice([info.minexp - info.nmant, info.minexp, 0, info.maxexp]) - bits
    rows, columns = (
        (rng.integers(-8, 9, shape[:2], np.int32) + np.int32(near)),
        rng.integers(-8, 9, shape[::2], np.int32),
    )
    out = laid_out(np.zeros(shape, "f4" if dtype == "f4" else "f8"), layout)
    largest = current_converter().to_floats(
        residues_of(integers, basis.primes), basis, (rows, columns), FloatFormat.of(info.dtype), out, None
    )
    truth = nearest_floats(integers * powers_of_two(rows[:, :, None] + columns[:, None]), dtype)
    with np.errstate(over="ignore"):
        assert out.astype(dtype).tobytes() == truth.tobytes()
    assert largest == abs(truth).max() if np.isfinite(truth).all() else largest > float(info.max)


def rounded_by_the_converter(integers, exponent, dtype, ceiling=256):
    integers = np.array([[integers]], object)
    basis, out = basis_of(primes_for(abs(integers).max().bit_length(), ceiling)), np.empty(integers.shape, dtype)
    exponents = np.int32([[exponent]]), np.zeros(integers.shape[::2], np.int32)
    info = FloatFormat.of(np.dtype(dtype))
    current_converter().to_floats(residues_of(integers, basis.primes), basis, exponents, info, out, None)
    return out.ravel().tolist()


@pytest.mark.parametrize("top", [159, 160, 175])
@pytest.mark.parametrize(("dtype", "ceiling"), [("f8", 256), ("f8", 5_931_000), ("f4", 5_931_000)])
def test_any_one_bit_breaks_a_tie(kernel, top, dtype, ceiling):
    digits = np.finfo(dtype).nmant + 1
    tie = 2**top + 2 ** (top - digits)
    assert rounded_by_the_converter([tie, -tie], -top, dtype, ceiling) == [1, -1]
    for sign in (1, -1):
        integers = [sign * (tie + 2**bit) for bit in range(top - digits)]
        assert set(rounded_by_the_converter(integers, -top, dtype, ceiling)) == {sign * (1 + 2.0 ** (1 - digits))}


def test_a_subnormal_result_is_rounded_only_once(kernel):
    # The 53 leading bits of this integer are a tie among subnormal numbers, and its last bit breaks that.
    assert rounded_by_the_converter([(2**51 + 1 << 9) + 1], -1074 - 10, "f8") == [(2**50 + 1) * 5e-324]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rounding_at_the_edge_of_overflow(kernel, dtype):
    info = np.finfo(dtype)
    tie = 2**80 - 2 ** (78 - info.nmant)
    integers = [tie - 1, tie, 2**80, 3 * 2**79, 2**81, 2**82 - 1]
    assert rounded_by_the_converter(integers, info.maxexp - 80, dtype) == [info.max] + [math.inf] * 5


@fewer
@given(seeds, st.integers(20, 200), st.sampled_from(["f4", "f8"]), st.booleans())
def test_no_entry_is_certain_that_its_error_could_change(kernel, seed, bits, dtype, subnormal):
    rng, info, shape = np.random.default_rng(seed), np.finfo(dtype), (1, 24, 3)
    integers, basis = random_wide(rng, bits, shape), basis_of(primes_for(bits, 256))
    exponent = info.minexp - info.nmant - bits + int(rng.integers(-3, 9)) if subnormal else -bits
    exponents = np.full((1, 24), exponent, np.int32), np.zeros((1, 3), np.int32)
    # Errors from nothing up to the size of the integers, and many near the spacing of the floats.
    logs = np.append(rng.integers(-2, bits + 2, 12), bits - info.nmant - rng.integers(0, 8, 12))
    rows, columns = np.zeros((2, 1, 24)), np.ones((2, 1, 3))
    rows[seed % 2, 0, 1:] = 2.0 ** logs[1:] * rng.uniform(1, 2, 23)
    rounding_test, out = RoundingTest(rows, columns, np.empty(shape, bool)), np.empty(shape, dtype)
    residues = residues_of(integers, basis.primes)
    current_converter().to_floats(residues, basis, exponents, FloatFormat.of(info.dtype), out, rounding_test)

    @cache
    def rounded(times):
        moved = integers + times * fractions(rows.sum(axis=0))[:, :, None]
        return nearest_floats(moved * Fraction(2) ** exponent, dtype).view(f"u{out.itemsize}")

    certain = ~rounding_test.flags
    assert_same(out.view(f"u{out.itemsize}")[certain], rounded(1)[certain])
    assert_same(rounded(-1)[certain], rounded(1)[certain])
    assert certain[0, 0].all()
    assert not out[rounding_test.flags].any()
    far_from_midpoints = (rounded(-3) == rounded(3)) & (rows.sum(axis=0) > 1)[:, :, None]
    assert certain[far_from_midpoints].all()


@given(seeds, st.lists(st.sampled_from(["f8", "f8", "f4", "i8", "u8", "i1", "?"]), min_size=2, max_size=2), layouts)
def test_exact_sums(kernel, seed, dtypes, layout):
    rng = np.random.default_rng(seed)
    a, b = ((random_floats if x[0] == "f" else random_integers)(rng, x, (2, 6, 6)) for x in dtypes)
    indices, sums = rng.integers(0, [2, 6, 6], (3, 3)), np.zeros((3, SUM_LIMBS), np.int64)
    for sign in (-1, 1, 1, -1, -1):
        current_converter().add_products(laid_out(a, layout), b, indices, sign, sums)
    for (matrix, row, column), limbs in zip(indices, sums.tolist(), strict=True):
        total = sum(limb << 32 * k for k, limb in enumerate(limbs)) * Fraction(2) ** SUM_EXPONENT
        assert total == -(fractions(a[matrix, row]) @ fractions(b[matrix, :, column]))
        assert all(0 <= limb < 2**32 for limb in limbs[:-1])


@given(seed=st.integers(0, 2**32), terms=st.sampled_from([1, 17, 512, 513, 1100]), spread=st.sampled_from([0, 30, 500]))
def test_an_estimate_is_within_its_error_and_that_is_small(kernel, seed, terms, spread):
    rng = np.random.default_rng(seed)
    a, b = (np.ldexp(rng.uniform(-1, 1, x), rng.integers(-2 * spread, spread + 1, x)) for x in ((2, terms), (terms, 2)))
    a[1], b[:, 1] = np.abs(a[1]), np.abs(b[:, 1])  # The roundings of this entry add up.
    flags, estimates = np.array([[[True, False], [True, True]]]), np.zeros((4, 3))
    for sign, factor in ((1, a), (-1, a / 3)):
        current_converter().estimate_products(factor[None], b[None], flags, sign, estimates)
    if kernel.name == "blas":
        assert (estimates[:, 2] == np.inf).all()
        return
    truth = ((fractions(a) - fractions(a / 3)) @ fractions(b)).ravel()
    sizes = (np.abs(a) @ np.abs(b)).ravel() + 2.0**-850 * (1 + np.abs(a).max()) * (1 + np.abs(b).max())
    assert not estimates[1].any()
    for index in (0, 2, 3):
        if np.isfinite(estimates[index]).all() or spread < 500:
            high, low, error = map(Fraction, estimates[index])
            assert abs(truth[index] - high - low) <= error <= sizes[index] * 2.0**-80
