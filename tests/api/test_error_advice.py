"""What an error says to do can be done by the caller who got it, and then gives the product."""

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.master import budget

from tests.support.oracles import assert_same

LARGE = np.array([[2**62]])


@pytest.mark.parametrize("call", [rs.matmul, lambda a, b, **keywords: rs.repair(a, b, [[0]], **keywords)])
def test_another_type_is_not_advised_beside_out(call):
    with pytest.raises(OverflowError, match="leave out out= and pass dtype=object"):
        call(LARGE, LARGE, out=np.zeros((1, 1), int))
    assert_same(call(LARGE, LARGE, dtype=object), [[2**124]])


def test_a_wider_float_is_advised_only_if_there_is_one():
    with pytest.raises(OverflowError, match=r"or widen out=$"):
        rs.matmul([[300.0]], [[300.0]], out=np.zeros((1, 1), "f2"))
    assert_same(rs.matmul([[300.0]], [[300.0]], out=np.zeros((1, 1), "f4")), [[90000]])
    with pytest.raises(OverflowError, match=r"scale the operands down$"):
        rs.matmul([[1e300]], [[1e300]])


@pytest.mark.parametrize(
    ("b", "keywords", "product"),
    [([1e150, 1e-300, 1], {"precision": 200}, 1e150 * 1e150), ([np.inf, 1, 1], {"nan_policy": "propagate"}, np.inf)],
)
def test_a_keyword_that_belongs_to_store_is_advised_for_store(b, keywords, product):
    a = [1e150, 1e-300, 1]
    with rs.ThreadCluster(3) as cluster:
        with pytest.raises(ValueError, match=f"store a again with {min(keywords)}="):
            cluster.store(a) @ b
        assert cluster.store(a, **keywords) @ b == product


def test_a_larger_budget_is_not_advised_where_the_machine_has_no_more(monkeypatch):
    monkeypatch.setattr(budget, "free_memory", lambda: 20_000_000)
    with pytest.raises(MemoryError, match=r"may allocate only .* free some memory"):
        rs.convolve(np.ones(10**5), np.ones(10**5), memory="1GB")
