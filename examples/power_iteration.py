"""Power iteration on a stored matrix: its shares are sent once, and each step sends only a vector's."""

import numpy as np

import rsmatmul as rs

matrix = np.random.default_rng(0).random((400, 400))
matrix += matrix.T
vector = np.ones(400)

with rs.ProcessCluster(workers=6) as cluster, cluster.store(matrix) as stored:
    for step in range(12):
        inject = {0: rs.adversary.Crash()} if step == 3 else None  # it is replaced, and gets its share again
        image, report = stored.matmul(vector, inject=inject, audit=True, return_report=True)
        eigenvalue, vector = image @ vector / (vector @ vector), image / np.linalg.norm(image)
        print(f"step {step}: {eigenvalue:.12f}, {report.bytes_sent:,} bytes sent, missing {report.missing}")

assert np.isclose(eigenvalue, np.linalg.eigvalsh(matrix)[-1], rtol=1e-12)
