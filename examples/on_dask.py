"""A Dask client is a cluster. Needs the `dask` extra."""

import numpy as np
from distributed import Client

import rsmatmul as rs

if __name__ == "__main__":  # Dask's worker processes import this file
    a, b = np.random.default_rng(0).integers(-1000, 1000, (2, 300, 300))
    with Client(n_workers=4, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        product, report = rs.matmul(
            a, b, cluster=client, inject={1: rs.adversary.Garbage()}, audit=True, return_report=True
        )
        print("the liar runs at", report.addresses[report.faulty[0]])
        assert np.array_equal(product, a @ b)

        with rs.DaskCluster(client).store(a) as stored:
            assert np.array_equal(stored @ b[0], a @ b[0])
