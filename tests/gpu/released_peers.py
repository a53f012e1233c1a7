"""Remote workers and masters of 0.3.0 work with today's. `.ci/released` runs this, with that source in RELEASED."""

import os
import sys

import pytest

from tests.support.harness import run
from tests.support.hosts import Worker, keys_in, started

AS_RELEASED = f"""
import sys
sys.path.insert(0, {os.environ["RELEASED"]!r})
import rsmatmul
assert rsmatmul.__file__.startswith(sys.path[0])
"""
MASTER = """
import numpy as np, rsmatmul as rs, sys

a = np.random.default_rng(0).integers(-(2**20), 2**20, (200, 200))
with rs.RemoteCluster(sys.argv[2:], sys.argv[1]) as cluster, cluster.store(a, split=(2, 1)) as stored:
    for multiply in (stored.matmul, lambda b, **keywords: rs.matmul(a, b, cluster=cluster, secret="a", **keywords)):
        product, report = multiply(a, audit=True, return_report=True)
        assert np.array_equal(product, a @ a) and report.used == (0, 1, 2)
"""


@pytest.mark.parametrize("setup", [AS_RELEASED, ""], ids=["released master", "today's master"])
def test_old_and_new_workers_serve_one_job(gpu, tmp_path, setup):
    hosts = ["127.0.0.1", "127.0.0.2", "127.0.0.3"]
    key = keys_in(tmp_path, *hosts)
    kinds = [((), AS_RELEASED), ((), ""), (("--device", "cuda"), "")]
    starting = [
        Worker(tmp_path / f"{host}.pem", *flags, host=host, setup=own_setup)
        for host, (flags, own_setup) in zip(hosts, kinds, strict=True)
    ]
    with started(*starting) as workers:
        done = run(sys.executable, "-c", setup + MASTER, key, *(worker.address for worker in workers))
    assert done.returncode == 0, done.stderr
