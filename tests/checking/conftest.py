"""This fixture records what `repair` computes again."""

import pytest

import rsmatmul as rs
from rsmatmul.checking import exact_products


@pytest.fixture
def recomputed(monkeypatch):
    """Give a list of the shape of each product that `repair` asks for."""
    shapes = []

    def matmul(a, b, **keywords):
        shapes.append((a.shape[0], b.shape[1]))
        return rs.matmul(a, b, **keywords)

    monkeypatch.setattr(exact_products, "matmul", matmul)
    return shapes
