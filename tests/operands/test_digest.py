"""Digests see every entry, however a line is split."""

import numpy as np
import pytest

from rsmatmul.operands import digest

from tests.support.oracles import assert_same


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "f2", "f4", "i8", "f8", "c8", "c16", "O"])
def test_digests_add_up_in_any_layout_and_see_every_entry(rng, dtype):
    values = rng.integers(0, 2, (1, 3, 5000)).astype(dtype)
    whole = digest.line_digests(values, 2, 0)
    turned = np.ascontiguousarray(values.swapaxes(1, 2))
    halves = digest.line_digests(turned[:, :77], 1, 0), digest.line_digests(turned[:, 77:], 1, 77)
    assert_same(digest.add(*halves), whole)
    values[0, 1, 4999] = not values[0, 1, 4999]
    assert (digest.line_digests(values, 2, 0) == whole).tolist() == [[True, False, True]]
    assert not np.array_equal(digest.line_digests(values[:, :, ::-1], 2, 0)[0, 0], whole[0, 0])
