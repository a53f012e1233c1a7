"""Surveys and embeddings work window by window, without workers."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.codes.operation import Partition
from rsmatmul.codes.schemes.polynomial import PolynomialScheme
from rsmatmul.field.kernels.conversion import current_converter
from rsmatmul.field.lanes import Lanes
from rsmatmul.numbers.float_factor import NotFinite
from rsmatmul.numbers.kinds import kind_of
from rsmatmul.numbers.prime_selection import PrimeSelector
from rsmatmul.numbers.survey import Survey
from rsmatmul.operands.validation import as_operand
from rsmatmul.runtime import threads

from tests.support.float_oracles import assert_correctly_rounded, exact
from tests.support.harness import peak_of
from tests.support.oracles import assert_same, exact_product, fractions

SCHEME = PolynomialScheme(m=1, n=1, shares=3)
LARGE = PrimeSelector(SCHEME, MatrixProduct((1000, 1000), (1000, 1000), SCHEME))


def kind_for(a, b, modulus=None, precision=None, dtype=None, nan_policy="raise"):
    keywords = {"modulus": modulus, "precision": precision, "propagates": nan_policy == "propagate"}
    return kind_of(as_operand("a", a).form, as_operand("b", b).form, dtype=dtype and np.dtype(dtype), **keywords)


class Product:
    """This class multiplies two stacks as the driver does. The primes are chosen as for a large job."""

    def __init__(self, a, b, exact=False, preferred=(), private=False, **keywords):
        self.kind = kind = kind_for(a, b, **keywords)
        self.factors = kind.factor(0, a, 2, private=private), kind.factor(1, b, 1, private=private)
        embedding, self.surveys = kind.direct(LARGE), (None, None)
        if embedding is None:
            self.surveys = tuple(factor.survey for factor in self.factors)
            embedding = kind.embed(*self.surveys, LARGE._replace(allows_leading_bits=not exact, preferred=preferred))
        self.embedding = pickle.loads(pickle.dumps(embedding))

    def residues(self, side, grid=(2, 3)):
        factor = self.factors[side]
        blocks = self.embedding.residues(factor, self.surveys[side], Partition.evenly(factor.values.shape[1:], grid))
        return np.block([list(row) for row in blocks.reshape(*grid, *blocks.shape[1:])])

    def products(self):
        (stack, rows, _), columns = self.factors[0].values.shape, self.factors[1].values.shape[2]
        lanes = Lanes(np.repeat(self.embedding.moduli, stack).tolist())
        return lanes.matmul(self.residues(0), self.residues(1, (3, 2)))[:, :rows, :columns]

    def restored(self, products=None):
        products = self.products() if products is None else products
        values = np.empty((len(self.factors[0].values), *products.shape[1:]), self.kind.dtype)
        return self.embedding.restore(products, *self.surveys, values)

    def resolved(self, is_decided=True):
        restored = self.restored()
        assert restored.undecided is not None
        a, b = (factor.values for factor in self.factors)
        while restored.undecided is not None and restored.undecided.are_worth_computing:
            for terms in (slice(2), slice(2, 2), slice(2, None)):
                restored.undecided.add(a[..., terms], b[:, terms])
            restored.undecided = restored.undecided.finish()
        assert (restored.undecided is None) == is_decided
        return restored


@pytest.mark.parametrize("family", [251, 2039, 65521, 2**21, 2**31, 2**42, 2**49])
def test_every_family_of_primes_gives_the_same_stack(kernel, rng, family):
    a, b = rng.integers(-(2**63), 2**63, (3, 5, 7)), rng.integers(0, 2**64, (3, 7, 3), np.uint64)
    for modulus in (None, 6, 65537, 2**64, 2**64 - 2**32 + 1, 10**30):
        product = Product(a, b, preferred=(family,), modulus=modulus, dtype=object)
        assert modulus == 65537 or family // 2 < product.embedding.primes[0] <= family
        assert_same(product.restored().values, exact_product(a, b, modulus))
    a, b = a * (1e-30 + 3e-29j), rng.standard_normal((3, 7, 3)).astype(np.float16)
    assert_correctly_rounded(Product(a, b, preferred=(family,)).restored().values, exact(a, b))


def test_surveys_of_windows_add_up_to_that_of_the_whole(kernel, rng):
    a = rng.integers(-99, 99, (4, 6, 10)) * 2.0 ** rng.integers(-5, 5, (4, 6, 10))
    a[1, 2] = a[:, :, :3] = 0
    kind = kind_for(a, a)

    def survey(values):
        return pickle.loads(pickle.dumps(kind.factor(0, values, 2, private=True).survey))

    merged = survey(a[..., :0]).merged(survey(a[..., :3])).merged(survey(a[..., 3:]))
    joined = Survey.joined([survey(a[:1]), Survey.joined([survey(a[1:, :2]), survey(a[1:, 2:])], 1)], 0)
    for other in (merged, joined):
        assert_same(other.facts, survey(a).facts)
        assert other.length == 10
    assert_same(merged.select(slice(1, 3), np.array([4, 0])).facts, survey(a[1:3, [4, 0]]).facts)


def test_surveys_of_chosen_lines_serve_a_stack(kernel, rng):
    """Indexing by an array lays the facts out in another order."""
    a, b = (np.concatenate([x, x]) for x in planted(rng, [1, 1e-300], [1, 1]))
    product = Product(a, b)
    truth = product.restored().values
    product.surveys = [survey.select(slice(None), np.arange(24)) for survey in product.surveys]
    assert_same(product.restored().values, truth)


@pytest.mark.parametrize("scale", [5e-324, 1e-170, 1e-163, 1e-130, 1, 1e130, 1e160, 1e305])
def test_norms_are_bounded_at_any_scale(kernel, rng, scale):
    a = rng.integers(50, 99, (1, 3, 40)) * scale
    survey = kind_for(a, a).factor(0, a, 2, private=True).survey
    logs = survey.log_norms
    assert survey.largest_log_norm == pytest.approx(logs.max(), abs=1e-9)
    for log, squares in zip(logs.flat, (fractions(a) ** 2).sum(axis=2).flat, strict=True):
        bound = Fraction(2 ** (log % 1)) * Fraction(2) ** int(log // 1)
        assert squares <= bound**2 <= 4 * squares


@pytest.mark.parametrize("shape", [(1, 30, 40_000), (1, 40_000, 30), (300, 64, 64)])
@pytest.mark.parametrize("axis", [1, 2])
def test_large_surveys_do_not_depend_on_the_threads(rng, shape, axis):
    a, found = rng.standard_normal(shape), []
    for count in (1, 4):
        with threads.limited(count):
            found.append(kind_for(a, a).factor(0, a, axis, private=True).survey.facts)
    assert np.array_equal(*found)
    assert np.array_equal(found[0][0], abs(a).max(axis))
    assert np.allclose(found[0][2], (a * a).sum(axis), rtol=1e-10)


def test_the_first_entry_that_is_not_finite_is_named():
    a = np.zeros((1, 2, 3000))
    a[0, 1, 0], a[0, 0, 2999] = np.nan, -np.inf
    with pytest.raises(NotFinite) as caught:
        _ = kind_for(a, a).factor(1, a, 1, private=False).survey
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.args == ([0, 0, 2999], -np.inf)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    ("dtype", "new"),
    [(int, 101), (int, 100), (float, 101), (float, 100), (float, 0.5), (float, np.nan), (complex, 0.5j)],
)
def test_a_value_that_changes_past_its_survey_is_noticed(kernel, side, dtype, new):
    """Each change breaks just one of the facts: the largest entry, the norm, or the lowest bit."""
    pair = np.full((2, 1, 99, 99), 99, dtype)
    pair[:, 0, 4] = pair[:, 0, :, 4] = 100
    pair[:, 0, 4, 4] = 1
    product = Product(*pair)
    pair[side, 0, 4, 4] = new
    if new == 101:
        pair[side, 0, 4, :3] = pair[side, 0, :3, 4] = 0
    with pytest.raises(ValueError, match=f"{'ab'[side]} changed while"):
        product.residues(side)


def test_a_value_that_changes_within_its_survey_is_multiplied(kernel):
    a, b = np.full((1, 2, 5000), 2**40), np.full((1, 5000, 1), 2**40)
    product = Product(a, b, dtype=object)
    a[0, 0, 0] = -5
    assert_same(product.restored().values, exact_product(a, b))


def test_a_marked_operand_that_changes_is_multiplied_as_it_was():
    a, b = np.ones((1, 2, 5000)), np.ones((1, 5000, 1))
    product = Product(a, b, nan_policy="propagate")
    a[0, 0, 0] = np.inf
    assert_same(product.restored().values, [[[5000], [5000]]])


def test_a_value_that_changes_so_that_its_shift_loses_bits_is_noticed():
    a = np.array([[[1e-300]]])
    factor = kind_for(a, a).factor(0, a, 2, private=False, shifts=np.int16([[-60]]))
    with pytest.raises(ValueError, match="changed while"):
        _ = factor.survey


def test_the_primes_allow_for_entries_that_precision_rounds_up():
    a = np.array([[[1.99] + [0.51] * 60_000]])
    assert_same(Product(a, a.swapaxes(1, 2), preferred=(251,), precision=1).restored().values, [[[60_004]]])


def test_equal_keys_mean_equal_residues(rng):
    a, embeddings = rng.integers(-99, 99, (1, 4, 4)), {}
    for left in (a, a / 8, a * 2.0**200 + 1 / 3):
        for right in (a, a * 2**50, a / 3, a * 1j, np.where(a > 0, a, np.inf)):
            for keywords in ({}, {"precision": 3}, {"preferred": (65521,)}):
                if "precision" not in keywords or right.dtype.kind != "i":
                    product = Product(left, right, exact=True, nan_policy="propagate", **keywords)
                    embeddings.setdefault((id(left), product.embedding.key(0)), []).append(product.residues(0))
    assert max(len({len(x) for x in group}) for group in embeddings.values()) > 1
    for first, *others in embeddings.values():
        for other in others:
            assert_same(other[: len(first)], first[: len(other)])


def planted(rng, row, column, dtype="f8"):
    """Entry (3, 5) is the product of the two vectors. All others are ordinary, but the lines are far too wide."""
    a, b = rng.standard_normal((2, 1, 24, 24)).astype(dtype)
    a[0, 3] *= max(map(abs, row)) / 16
    a[0, 3, :12] = b[0, 12:, 5] = 0
    a[0, 0, 0] = b[0, 0, 0] = np.finfo(dtype).smallest_subnormal
    more_a, more_b = np.zeros((1, 24, len(row)), dtype), np.zeros((1, len(row), 24), dtype)
    more_a[0, 3], more_b[0, :, 5] = row, column
    return np.concatenate([a, more_a], 2, dtype=dtype), np.concatenate([b, more_b], 1, dtype=dtype)


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f8"])
@pytest.mark.parametrize("far", [1, -1, 0])
def test_a_tie_that_only_a_far_bit_breaks(kernel, rng, dtype, far):
    info = np.finfo(dtype)
    a, b = planted(rng, (1, info.eps / 2, info.smallest_subnormal), (1, 1, far * info.smallest_subnormal), dtype)
    product = Product(a, b)
    assert len(product.embedding.primes) < len(Product(a, b, exact=True).embedding.primes)
    values = product.resolved().values
    assert values[0, 3, 5] == (1 + info.eps if far > 0 else 1)
    assert far < 1 or values.tobytes() == Product(a, b, exact=True).restored().values.tobytes()


@pytest.mark.parametrize("turned", [False, True])
def test_either_side_alone_may_be_the_one_that_is_cut(kernel, rng, turned):
    a, b = planted(rng, (1, 2.0**-53, 2.0**-900), (1, 1, 1))
    b = (b * 2**20).astype(np.int64)
    a, b = (b.swapaxes(1, 2), a.swapaxes(1, 2)) if turned else (a, b)
    assert_correctly_rounded(Product(a, b).resolved().values, exact(a, b))


@pytest.mark.parametrize("turn", [1, 1j])
def test_a_tie_in_one_part_alone(rng, turn):
    a, b = planted(rng, (1, 2.0**-53, 2.0**-900), (1, 1, 1))
    a = (a + 1j * rng.standard_normal(a.shape)) * turn
    assert (Product(a, b).resolved().values[0, 3, 5] / turn).real == 1 + 2.0**-52


def test_errors_that_add_up_over_many_terms_are_allowed_for(kernel, rng):
    """Each small term is cut to nothing, but together they carry the sum over a midpoint."""
    row = [1, 2.0**-53, -400 * 2.0**-76, 2.0**-1000] + [0.98 * 2.0**-77] * 900
    a, b = planted(rng, row, [1] * len(row))
    a[0, :3, 28:] = a[0, 4:, 28:] = 1  # or the lines would look hopeless
    b[0, 28:, 6:] = rng.standard_normal((900, 18))
    values = Product(a, b).resolved().values
    assert values[0, 3, 5] == 1 + 2.0**-52 == float(sum(map(Fraction, row)))


@pytest.mark.parametrize("units", [(1, 1), (1 + 2j, 1), (1 + 2j, 2 + 4j)])
def test_cancellation_down_to_signed_zeros_and_subnormals(kernel, rng, units):
    for left_over in (0.0, -1e-300, 1e-300, 3e-20):
        a, b = planted(rng, (0.1, -0.1, 1e-300), (0.3, 0.3, left_over))
        a, b = a * units[0], b * units[1]
        assert_correctly_rounded(Product(a, b).resolved().values[:, 3:4, 5:6], exact(a[:, 3:4], b[..., 5:6]))


def test_an_undecided_entry_may_overflow_or_raise_the_error_bound(rng):
    halves = 2.0**1023, 2.0**1023 - 2.0**970
    restored = Product(*planted(rng, (*halves, -1), (1, 1, 1))).resolved()
    assert restored.values[0, 3, 5] == np.finfo(float).max
    assert restored.error_bound >= 2.0**970
    with pytest.raises(OverflowError):
        Product(*planted(rng, (*halves, 1), (1, 1, 1))).resolved()


def test_undecided_entries_use_the_values_that_were_multiplied(rng):
    a, b = planted(rng, (1, 2.0**-53, 2.0**-900), (1, 1, 1))
    a = np.concatenate([a, rng.standard_normal((1, 400, 27))], axis=1)  # small operands are copied anyway
    product = Product(a, b)
    restored = product.restored()
    a[0, 3] = 0
    restored.undecided.add(*(factor.values for factor in product.factors))
    restored.undecided.finish()
    assert restored.values[0, 3, 5] == 1 + 2.0**-52


def test_many_undecided_entries_go_back_to_the_workers(rng):
    a, b = planted(rng, [1], [1])
    a[..., 1:], b[:, 1:] = np.resize([1, -1], 24), 1
    a[..., 0] = 1e-300
    Product(a, b).resolved(is_decided=False)
    assert Product(a, b, exact=True).restored().undecided is None


def kernel_matrix(rng, size):
    points = 5 * rng.standard_normal((size, 3))
    return np.exp(-((points[:, None] - points) ** 2).sum(axis=2))[None]


def test_leading_bits_are_tried_on_a_kernel_matrix_squared_only_if_entries_can_be_estimated(kernel, rng):
    matrix = kernel_matrix(rng, 400)
    for other, tried in ((rng.standard_normal(matrix.shape), True), (matrix, kernel.name != "blas")):
        primes = [Product(matrix, other, exact=exact).embedding.primes for exact in (False, True)]
        assert (primes[0] != primes[1]) == tried


@pytest.mark.skipif(current_converter().estimating_cost == np.inf, reason="needs the C extension")
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("scale", [1, 2.0**-60, 2.0**60])
@pytest.mark.exhaustive
def test_estimates_decide_the_small_entries_of_a_kernel_matrix_squared(rng, dtype, scale):
    matrix = kernel_matrix(rng, 600) ** 0.25
    matrix[matrix < 1e-300] = 1e-300
    signs = rng.choice([1, -1, 1j] if dtype == "c16" else [1, -1], (2, *matrix.shape))
    a, b = (signs[0] * matrix)[:, :70] * scale, (signs[1] * matrix)[:, :, :19]
    a[0, 0, 0] = b[0, 0, 0] = 5e-324
    product = Product(a, b, dtype=dtype)
    assert np.count_nonzero(product.restored().values == 0) > 70 * 19 / 128
    assert_correctly_rounded(product.resolved().values, exact(a, b))


@pytest.mark.parametrize("shape", [(1, 2, 50_000), (1, 50_000, 2), (1, 40, 40)])
@pytest.mark.parametrize(
    ("dtype", "keywords"),
    [
        ("f8", {}),
        ("f2", {"dtype": "c8"}),
        ("c16", {"precision": 30}),
        ("f8", {"nan_policy": "propagate"}),
        ("i8", {"modulus": 1000, "dtype": "u2"}),
        ("u8", {"modulus": 2**64}),
    ],
)
def test_the_stated_memory_is_enough(kernel, rng, shape, dtype, keywords):
    a, b = (rng.uniform(1, 1000, size).astype(dtype) for size in (shape, (1, shape[2], 2)))
    a[0, 0, 0] = np.inf if "nan_policy" in keywords else 1
    with threads.limited(1):
        product = Product(a, b, **keywords)
        embedding, products = product.embedding, product.products()
        scratch = embedding.scratch_bytes(a.size)
        assert scratch < 16 << 20

        def convert():
            factor = product.kind.factor(0, a, 2, private=False)
            return embedding.residues(factor, factor.survey, Partition.evenly(shape[1:], (1, 1)))

        residues, most = peak_of(convert)
        assert most <= residues.nbytes + a.size * product.kind.factor_bytes(0, False) + 64 * shape[1] + scratch
        restored, most = peak_of(lambda: product.restored(products))
        assert most <= restored.values.size * (embedding.value_bytes + embedding.restoring_bytes) + scratch
