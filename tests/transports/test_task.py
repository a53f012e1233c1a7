"""A worker computes a task in pieces, and stops between them once nobody needs it."""

import numpy as np
import pytest

from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.runtime import threads
from rsmatmul.transports import task


@pytest.mark.parametrize("moduli", [(65521,), (251, 241)])
def test_even_one_lane_is_computed_in_pieces(moduli, kernel, rng, monkeypatch):
    monkeypatch.setattr(task, "_WORK_BETWEEN_CHECKS", 1)
    monkeypatch.setattr(task, "_MOST_WORK_IN_A_LANE", 50 * 30 * 30)
    a, b = (rng.integers(0, 241, (len(moduli), *shape)) for shape in ((100, 50), (50, 70)))
    whole = task.WorkerTask(MatrixProduct, moduli, (a.astype(np.uint16), b.astype(np.uint16)), (None, None))
    checks = []
    with threads.limited(1):
        result = whole.compute(lambda: checks.append(None))
        assert np.array_equal(result, np.concatenate(a @ b % np.reshape(moduli, (-1, 1, 1))))
        assert len(checks) == 4 * 3 * len(moduli) - 1
        checks.clear()
        whole.compute(lambda: checks.append(None) or True)
        assert len(checks) == 1
