"""Bring your own transport. Here it is a folder: tasks go in as files, and results come back as files."""

import pickle
import tempfile
from pathlib import Path

import numpy as np

import rsmatmul as rs


def work(folder, worker):
    """What would run on another machine."""
    task = pickle.loads((folder / f"task-{worker}").read_bytes())
    np.save(folder / f"result-{worker}.npy", task())


a, b = np.random.default_rng(0).integers(0, 65537, (2, 100, 100))
job = rs.PolynomialCode(m=2, n=2, workers=7, modulus=65537).encode(a, b)

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for worker, task in enumerate(job.tasks):
        (folder / f"task-{worker}").write_bytes(pickle.dumps(task))
    for worker in (0, 2, 3, 5, 6):  # the other two never answer
        work(folder, worker)
    (folder / "result-3.npy").write_bytes((folder / "result-2.npy").read_bytes())  # and one copies its neighbour

    # Workers may trust the master's pickles, but the master must not trust theirs.
    results = {int(path.stem[7:]): np.load(path, allow_pickle=False) for path in folder.glob("result-*.npy")}

decoded = job.decode(results)
print("faulty workers:", decoded.faulty)
assert np.array_equal(decoded.value, a @ b % 65537)
assert decoded.faulty == (3,)
