"""`rsmatmul demo unequal` multiplies on four workers of different speeds, with one share each and with many."""

from __future__ import annotations

import numpy as np

from ..adversary import Delay
from ..api.calls import matmul
from ..api.clusters import ProcessCluster
from . import plots

# Each worker takes so many seconds for the whole product.
_SECONDS = 1.2, 2.4, 3.6, 7.2
# Each run has a split, and a number of workers.
_RUNS = {
    "The fastest worker alone": ((1, 1), 1),
    "One share each, any 2 of 4": ((2, 1), 4),
    "Dealt, any 36 results": ((6, 6), 4),
}


def run(plot: str | None) -> int:
    a, b = np.random.default_rng(0).integers(-999, 999, (2, 120, 120))
    print(f"Four worker processes are paced, so that the product takes them {', '.join(map(str, _SECONDS))} s alone.")
    print(f"At best they take {1 / sum(1 / seconds for seconds in _SECONDS):.2f} s together.\n")
    wrong = 0
    with ProcessCluster(len(_SECONDS)) as cluster:
        matmul(a, b, cluster=cluster, audit=True)  # The times below then leave out what happens only once.
        for name, (split, workers) in _RUNS.items():
            paces = {worker: Delay(_SECONDS[worker] / (split[0] * split[1])) for worker in range(workers)}
            product, report = matmul(
                a, b, cluster=cluster, split=split, workers=workers, inject=paces, return_report=True
            )
            wrong += int(np.count_nonzero(product != a @ b))
            results = ", ".join(map(str, report.shares.values()))
            print(f"  {name:<28}{report.times['total']:.2f} s; results by worker: {results}")
    verdict = f"{wrong:,} entries are WRONG" if wrong else "all are exact"
    print(f"\nCompared with NumPy's own integer product, {verdict}.")
    if plot:
        plots.timeline(plot, report)
    return int(wrong > 0)
