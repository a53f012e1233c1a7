"""Wherever two arguments label or name the same axis, the call aligns them or raises."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs

from tests.support.oracles import assert_same

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = np.array([[1, 2], [3, 4]])


def vector(library, labels, values=None):
    values = 10 ** np.arange(len(labels)) if values is None else values
    return pd.Series(values, labels) if library == "pandas" else xr.DataArray(values, [("k", labels)])


def table(columns):
    return pd.DataFrame(np.arange(1, 1 + 2 * len(columns)).reshape(2, -1), columns=columns)


def stored_product(a, b):
    with rs.ThreadCluster(3) as cluster:
        return cluster.store(a) @ b


def transposed_stored_product(a, b):
    with rs.ThreadCluster(3) as cluster:
        return cluster.store(a.T).T @ b


def coded_product(a, b):
    job = rs.PolynomialCode(1, 1, 1, 2**31 - 1).encode(a, b)
    return job.decode({0: job.tasks[0]()}).value


CALLS = [rs.matmul, stored_product, transposed_stored_product, coded_product]
CALLS += [lambda a, b: rs.modmatmul(a, b, 2**31 - 1), lambda a, b: rs.repair(a, b, np.zeros(a.shape[:-1], int))]


@pytest.mark.parametrize("library", ["pandas", "xarray"])
@given(st.permutations(range(5)), st.sampled_from(["pqrst", range(5), [0.5, np.nan, 2, 3, 4]]), st.sampled_from(CALLS))
def test_the_same_labels_in_another_order_are_aligned(library, order, names, call):
    columns = pd.Index(names if isinstance(names, range) else list(names))
    a, b = table(columns), vector(library, columns[order])
    assert_same(call(a, b), a.to_numpy() @ [10 ** order.index(place) for place in range(5)])


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        (vector("xarray", [2020, 2021, 2022]), vector("xarray", [2021, 2022, 2023]), "label 2020"),
        (pd.Series([1, 2, 3, 4])[:-1], pd.Series([10, 100, 1000, 10000])[1:], "label 0"),
        (table(range(2)), vector("pandas", [1.0, 2.0]), "label 0"),
        (table(range(2)), vector("pandas", [1, "q"]), "label 0"),
        (table(["a", "b"]), vector("pandas", ["B", "a"]), "label 'b'"),
        (table(range(1, 3)), vector("pandas", ["p", "q"]), "label 1"),
        (table(["p", "p"]), vector("pandas", ["p", "q"]), "axis 0 of b has the label 'q'"),
        (table(["V1", "V2"]), vector("pandas", ["V2", "V3"]), "label 'V1'"),
        (table([0.5, 1.5]), vector("pandas", pd.IntervalIndex.from_breaks([0, 1, 2])), "label 0.5"),
        (table(["p", "p", "q"]), vector("pandas", ["p", "q", "p"]), "twice"),
        (xr.DataArray(SQUARE, dims=["t", "s"]), xr.DataArray([1, 10], dims="t"), "'t' .* transpose a or b"),
        (pd.DataFrame(SQUARE).rename_axis("t"), xr.DataArray([1, 10], dims="t"), "transpose"),
    ],
)
def test_labels_that_contradict_the_positions_are_refused(call, a, b, words):
    with pytest.raises(ValueError, match=words):
        call(a, b)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (table(range(2)), vector("pandas", ["p", "q"])),
        (table(["p", "q"]), vector("pandas", [0, 1])),
        (table(["V1", "V2"]), vector("pandas", ["q", "p"])),
        (table(["p", "p"]), vector("pandas", ["p", "p"])),
        (table(["q", "p"]), np.array([1, 10])),
        (xr.DataArray(SQUARE), xr.DataArray([1, 10])),
        (xr.DataArray(SQUARE, dims=["s", "t"]), xr.DataArray(SQUARE, dims=["t", "s"])),
        (xr.DataArray(SQUARE, dims=["i", "j"]), xr.DataArray(SQUARE, dims=["k", "l"])),
        (pd.DataFrame(SQUARE).rename_axis(index="from", columns="to"),) * 2,
    ],
)
def test_what_labels_do_not_contradict_goes_by_position(a, b):
    assert_same(rs.matmul(a, b), np.asarray(a) @ np.asarray(b))


def test_the_levels_of_a_multiindex_are_matched_by_name():
    keys = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["k", "l"])
    a, b = pd.Series([1, 2, 3, 4], keys), pd.Series([1, 10, 100, 1000], keys).swaplevel().sort_index()
    assert rs.matmul(a, b) == 4321
    with pytest.raises(ValueError, match="levels"):
        rs.matmul(a, b.rename_axis(["l", "m"]))


@pytest.mark.parametrize(("a", "b"), [("ts", "us"), ("ts", "ut"), ("ts", "ts"), ("pqik", "qpkj"), ("pik", "kp")])
def test_a_dimension_in_two_places_is_refused(a, b):
    with pytest.raises(ValueError, match="transpose"):
        rs.matmul(*(xr.DataArray(np.ones((2,) * len(dims)), dims=list(dims)) for dims in (a, b)))


def test_stacks_are_aligned():
    def stack(values, labels, *dims):
        return xr.DataArray(np.reshape(values, (-1, 1, 1)), {"s": list(labels)}, ["s", *dims])

    a, b = stack([1, 2], "pq", "i", "k"), stack([100, 10], "qp", "k", "j")
    assert rs.matmul(a, b).ravel().tolist() == [10, 200]
    assert rs.check(a, b, stack([200, 10], "qp", "i", "j"))
    assert rs.check(a.to_numpy(), b, stack([20, 100], "pq", "i", "j"))
    assert not rs.check(a, b, stack([10, 200], "qp", "i", "j"))
    for other in (stack([100, 10], "qr", "k", "j"), stack([100], "q", "k", "j")):
        with pytest.raises(ValueError, match="label 'p'"):
            rs.matmul(a, other)


def test_c_is_aligned_and_out_must_be():
    a = xr.DataArray(SQUARE, [("i", ["x", "y"]), ("k", ["p", "q"])])
    b = xr.DataArray([[100, 7], [1, 9]], [("k", ["q", "p"]), ("j", ["u", "v"])])
    c = a @ b
    assert rs.check(a, b, c[::-1, ::-1])
    assert_same(rs.matmul(a, b, out=xr.zeros_like(c)).to_numpy(), c.to_numpy())
    for out, words in ((c[::-1], "another order"), (c.T, "transpose"), (c.assign_coords(j=["u", "w"]), "label 'v'")):
        for call in (rs.matmul, lambda a, b, out: rs.repair(a, b, c, out=out)):
            with pytest.raises(ValueError, match=words):
                call(a, b, out=out.copy())
        if words != "another order":
            with pytest.raises(ValueError, match=words):
                rs.check(a, b, out)
    with pytest.raises(ValueError, match="another order"):
        rs.repair(SQUARE, SQUARE, c, out=c[::-1].copy())


def test_the_labelled_items_of_a_list_are_aligned_with_each_other_and_with_the_other_operand():
    rows = [pd.Series({"p": 1, "q": 2}), pd.Series({"q": 4, "p": 3})]
    assert_same(rs.matmul(rows, [1, 100]), [201, 403])
    assert_same(rs.matmul(rows, pd.Series({"q": 100, "p": 1})), [201, 403])
    with pytest.raises(ValueError, match="label 'p'"):
        rs.matmul([rows[0], pd.Series({"q": 4, "r": 3})], [1, 100])


@pytest.mark.parametrize(("library", "make"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_the_columns_of_other_libraries_tables_are_labels(library, make):
    a = getattr(pytest.importorskip(library), make)({"p": [1, 3], "q": [2, 4]})
    assert_same(rs.matmul(a, pd.Series({"q": 100, "p": 1})), [201, 403])


def test_a_convolution_has_no_labels():
    assert_same(rs.convolve(vector("pandas", ["p", "q"]), vector("pandas", ["q", "r"])), [1, 20, 100])
