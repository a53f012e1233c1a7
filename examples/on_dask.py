"""Two ways to use a Dask cluster. Needs the `dask` extra."""

import dask.array as da
import numpy as np
from distributed import Client

import rsmatmul as rs
import rsmatmul.dask

if __name__ == "__main__":  # Dask's worker processes import this file
    a, b = np.random.default_rng(0).integers(-1000, 1000, (2, 300, 300))
    with Client(n_workers=4, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        # Dask arrays stay on the cluster, and so does their product.
        x, y = da.from_array(a, chunks=100), da.from_array(b, chunks=150)
        product, report = rsmatmul.dask.matmul(x, y, inject={1: rs.adversary.Garbage()}, return_report=True)
        print("liars:", [report.addresses[worker] for worker in report.faulty])
        assert np.array_equal(product.compute(), a @ b)

        # Arrays of this process are encoded and decoded here, and only multiplied there.
        assert np.array_equal(rs.matmul(a, b, cluster=client), a @ b)
        with rs.DaskCluster(client).store(a) as stored:
            assert np.array_equal(stored @ b[0], a @ b[0])
