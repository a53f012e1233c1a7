"""Primes are priced by the kernels of the workers that a job needs."""

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.codes.schemes import make_scheme
from rsmatmul.field.kernels import costs, dispatch
from rsmatmul.numbers import prime_selection
from rsmatmul.numbers.prime_selection import PrimeSelector

from tests.support.hosts import Worker, keys_in, started

SCHEME = make_scheme("polynomial", (2, 1), 4)
LARGE = PrimeSelector(SCHEME, MatrixProduct((30_000, 30_000), (30_000, 30_000), SCHEME))


def bits_for(*kernels):
    return LARGE._replace(kernels=kernels).primes(160, 1)[0].bit_length()


def test_any_master_prices_any_workers(kernel):
    assert [bits_for(name) for name in ("avx512-vnni", "neon", "avx2")] == [8, 8, 12]
    assert bits_for("blas") > 20
    assert bits_for("cuda") in (8, 16)  # These fill whole bytes. The master's own speed on bytes decides.
    assert bits_for() == bits_for("") == bits_for(kernel.name)
    assert set(dispatch.available()) <= set(costs.KERNELS)


def test_the_slowest_worker_that_is_needed_decides():
    assert bits_for("avx2", "cuda", "blas", "cuda") == bits_for("cuda")
    assert bits_for("avx2", "cuda", "blas", "blas") == bits_for("avx2")


def test_a_stack_shares_the_calls_that_each_prime_takes():
    small = PrimeSelector(SCHEME, MatrixProduct((17, 32), (32, 17), SCHEME), kernels=("avx2",))
    assert len(small._replace(stack=200).primes(90, 1)) > len(small.primes(90, 1))


def test_a_stored_share_is_priced_by_its_product_unless_b_is_thin():
    def bits(columns):
        operation = MatrixProduct((1536, 384), (384, columns), SCHEME)
        return PrimeSelector(SCHEME, operation, usual_bits=48, kernels=("avx2",)).primes(96, 1)[0].bit_length()

    assert bits(17) == 12 < bits(1)


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("setup", "heard"),
    [
        ("Device.kernel_name = 'neon'", "neon"),
        ("Device.kernel_name = 'x' * 4000", ""),
        ("grpc._server._Context.send_initial_metadata = lambda *arguments: None", ""),
    ],
    ids=["named", "unknown", "silent"],
)
def test_remote_workers_are_heard_before_the_first_primes_are_chosen(tmp_path, monkeypatch, setup, heard):
    priced, selected = [], prime_selection._selected
    monkeypatch.setattr(prime_selection, "_selected", lambda *x: priced.append(x[0].kernels) or selected(*x))
    key = keys_in(tmp_path, "127.0.0.1")
    setup = f"import grpc._server\nfrom rsmatmul.field.kernels.devices import Device\n{setup}"
    with started(*(Worker(tmp_path / "127.0.0.1.pem", setup=setup) for _ in range(2))) as (live, frozen):
        frozen.freeze()
        # If the call waited for the frozen worker, it would do so for longer than the test may take.
        monkeypatch.setattr("rsmatmul.transports.links.session._GREETING_SECONDS", 1000)
        monkeypatch.setattr("rsmatmul.transports.remote.link._CONNECTING_SECONDS", 1000)
        with rs.RemoteCluster([frozen.address, live.address], key) as cluster:
            assert np.array_equal(rs.matmul([[2]], [[3]], cluster=cluster), [[6]])
    assert set(priced) == {(heard,)}
