"""A worker on an emulated ARM machine gives this machine's master the same bits. `.ci/arm` makes that machine."""

import os

import pytest

import rsmatmul as rs

from tests.support.float_oracles import assert_correctly_rounded, exact
from tests.support.hosts import Worker, started
from tests.support.oracles import assert_same, exact_product


@pytest.mark.skipif("ARM_PYTHON" not in os.environ, reason="needs the emulated machine of .ci/arm")
def test_an_arm_worker_gives_the_same_bits(master_key, worker_key, rng):
    worker = Worker(
        worker_key,
        python=os.environ["ARM_PYTHON"],
        prefix=["env", "-u", "RSMATMUL_KERNEL", "QEMU_CPU=neoverse-n1"],
        setup=f"import sys; sys.path.insert(0, {os.environ['ARM_TREE']!r})",
    )
    floats = rng.standard_normal((70, 130)), rng.standard_normal((130, 50))
    with started(worker), rs.RemoteCluster([worker.address], key=master_key) as cluster:
        assert "neon" in worker.log
        product = rs.matmul(*floats, cluster=cluster, timeout=300)
        assert product.tobytes() == rs.matmul(*floats).tobytes()
        assert_correctly_rounded(product, exact(*floats))
        for p in (251, 4093, 65537, 2**61 - 1):
            a, b = rng.integers(0, p, (2, 90, 90))
            assert_same(rs.matmul(a, b, modulus=p, cluster=cluster, timeout=300), exact_product(a, b, p))
