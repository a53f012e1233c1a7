"""A stored operand has a type, a transpose and a timeout, and serves SciPy's iterative methods."""

import gc
import os
import signal
import weakref

import galois
import numpy as np
import pytest
import scipy
from scipy.sparse import linalg

import rsmatmul as rs
from rsmatmul.transports.processes import parent

from tests.support.harness import state, until
from tests.support.tiling import KINDS, operands, true_product


@pytest.fixture
def cluster():
    with rs.ThreadCluster(4) as opened:
        yield opened


@pytest.mark.parametrize("kind", KINDS)
def test_products_from_the_left_are_exact(cluster, kind):
    y, a, keywords = operands(kind, 6, 7, 5)
    stored, truth = cluster.store(a, **keywords), true_product(y, a, **keywords)
    assert (stored.dtype, stored.shape, stored.T.shape) == (a.dtype, (7, 5), (5, 7))
    assert np.array_equal(y @ stored, truth)
    assert np.array_equal(y[0].tolist() @ stored, truth[0])
    assert np.array_equal(y.reshape(2, 3, 7) @ stored, truth.reshape(2, 3, 5))
    assert np.array_equal(stored.T @ y.T, truth.T)
    assert np.array_equal(y @ cluster.store(a[:, 0], **keywords), truth[:, 0])


def test_a_product_from_the_left_keeps_its_field_and_names_a_wrong_shape(cluster):
    field = galois.GF(7)
    y, a = field.Random((2, 3), seed=1), field.Random((3, 4), seed=2)
    product = y @ cluster.store(a)
    assert type(product) is field
    assert np.array_equal(product, y.view(np.ndarray).astype(int) @ a.view(np.ndarray).astype(int) % 7)
    with pytest.raises(ValueError, match=r"y @ stored .* \(2, 3\) and \(4, 3\)"):
        y @ cluster.store(a.T)


def test_errors_of_a_product_from_the_left_say_which_operand_is_y(cluster):
    stored = cluster.store(np.ones((2, 3)))
    with pytest.raises(TypeError, match="y must hold integers or floats"):
        "text" @ stored
    with pytest.raises(ValueError, match=r"b stands for y\.T"):
        [1.0, np.nan] @ stored


def test_the_transpose_is_stored_once_and_goes_with_its_owner(cluster):
    def windows_held():
        return len(cluster._transport._cached.tables())

    a = np.arange(6).reshape(2, 3)
    stored = cluster.store(a)
    assert windows_held() == 1
    assert (stored.T is stored.T, stored.T.T is stored, windows_held()) == (True, True, 2)
    stored.T.release()
    assert (windows_held(), (stored.T @ [1, 1]).tolist()) == (1, [3, 5, 7])
    transpose = stored.T
    stored.release()
    assert windows_held() == 0
    for use in (lambda: stored.T, lambda: [1, 1] @ stored, lambda: transpose @ [1, 1]):
        with pytest.raises(ValueError, match="released"):
            use()

    gc.disable()
    try:
        orphan = cluster.store(a).T
        assert (windows_held(), (orphan.T @ [1, 1, 1]).tolist()) == (1, [3, 12])
        orphan = weakref.ref(orphan)
        assert (orphan(), windows_held()) == (None, 0)
    finally:
        gc.enable()


def test_the_transpose_of_a_copy_in_a_file_is_stored_in_strips():
    y, a, _ = operands("floats", 2, 700, 900)
    with rs.ProcessCluster(3) as cluster, cluster.store(a, memory="8MB") as stored:
        product, report = stored.T.matmul(y.T, return_report=True)
    assert np.array_equal(product.T, rs.matmul(y, a))
    assert report.bytes_sent < a.size


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_scipys_iterative_methods(cluster, rng, dtype):
    a, y = rng.standard_normal((30, 8)).astype(dtype), rng.standard_normal(30)
    a += 1j * rng.standard_normal(a.shape) if dtype is np.complex128 else 0
    gram = a.conj().T @ a
    tall, square = (linalg.aslinearoperator(cluster.store(x)) for x in (a, gram))
    assert (tall.dtype, tall.shape) == (dtype, a.shape)
    assert np.allclose(linalg.cg(square, y[:8], rtol=1e-12)[0], np.linalg.solve(gram, y[:8]))
    assert np.allclose(linalg.lsqr(tall, y, atol=1e-12, btol=1e-12)[0], np.linalg.lstsq(a, y)[0])
    assert np.allclose(sorted(linalg.eigsh(square, k=2)[0]), np.linalg.eigvalsh(gram)[-2:])
    assert np.allclose(sorted(linalg.svds(tall, k=2)[1]), np.linalg.svd(a)[1][1::-1])


def test_store_raises_at_its_timeout_only_if_too_few_workers_have_their_shares(monkeypatch):
    monkeypatch.setattr(parent._ChildLink, "_inspect", lambda link: None)  # A stopped child then looks only silent.
    a = np.arange(8).reshape(4, 2)
    with rs.ProcessCluster(3) as cluster:
        pid = cluster._transport.links[2].process.pid
        os.kill(pid, signal.SIGSTOP)
        until(lambda: state(pid) == "T")
        with pytest.raises(rs.NotEnoughResults, match=r"worker 2: .* no answer within 1.5 s") as caught:
            cluster.store(a, split=(3, 1), timeout=1.5)
        report = caught.value.report
        assert (report.used, report.missing, report.split, report.workers) == ((0, 1), (2,), (3, 1), 3)
        stored = cluster.store(a, split=(2, 1), timeout=60)
        assert (stored @ [1, 1]).tolist() == [1, 5, 9, 13]
        with pytest.raises(ValueError, match="timeout must be above zero"):
            cluster.store(a, timeout=0)


@pytest.mark.parametrize("dtype", [int, complex])
def test_scipys_batches_are_rows_and_its_columns_stay_columns(cluster, rng, dtype):
    a = (rng.integers(-9, 9, (6, 4)) * (1 + 2j if dtype is complex else 1)).astype(dtype)
    stored = cluster.store(a)
    for matrix, multiply in ((a, stored.matvec), (a.conj().T, stored.rmatvec)):
        terms = matrix.shape[1]
        for shape in ((terms,), (terms, terms), (1, terms), (2, 3, terms)):
            x = rng.integers(-9, 9, shape)
            assert np.array_equal(multiply(x), x @ matrix.T)
        assert np.array_equal(multiply(np.ones((terms, 1), int)), matrix.sum(axis=1, keepdims=True))
    operator, x = linalg.aslinearoperator(stored), rng.integers(-9, 9, (4, 4))
    assert np.array_equal(operator @ x, a @ x)
    assert np.array_equal(operator.H @ a, a.conj().T @ a)
    assert np.array_equal((2 * operator @ linalg.aslinearoperator(x)).matvec(x[0]), 2 * a @ x @ x[0])
    assert (operator.matmat(x[:, :0]).shape, operator.rmatmat(a[:, :0]).shape) == ((6, 0), (4, 0))
    if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        assert np.array_equal(operator.matvec(x), x @ a.T)
