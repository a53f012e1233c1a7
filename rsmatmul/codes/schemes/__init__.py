"""The ways to combine blocks into shares. A new scheme is a file here and an entry in SCHEMES."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from ...arguments import check_choice, whole_number
from .base import Scheme
from .mds import Mds
from .polynomial import Polynomial
from .product import Product
from .random_linear import RandomLinear
from .replication import Replication, Uncoded

__all__ = ["SCHEMES", "Polynomial", "Product", "Scheme", "make_scheme"]

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme for scheme in (Polynomial, Uncoded, Replication, Mds, Product, RandomLinear)
}


def make_scheme(name: str, split: Any, available: int | None, inner: int = 1, overlapping: bool = False) -> Scheme:
    """The named scheme on as many of the available workers as it can use, or on its usual number."""
    check_choice("scheme", name, SCHEMES)
    if isinstance(split, str) or not hasattr(split, "__len__") or len(split) != 2:
        raise TypeError(f"split must be a pair (m, n), not {split!r}")
    m, n = (whole_number("each part of split", part, least=1) for part in split)
    kind = SCHEMES[name]
    workers = (
        kind.usual_workers(m, n, inner, overlapping) if available is None else kind.usable_workers(m, n, available)
    )
    return _made(name, m, n, workers, inner, overlapping)


@lru_cache(maxsize=64)
def _made(name: str, m: int, n: int, workers: int, inner: int, overlapping: bool) -> Scheme:
    """Calls share a scheme, and so all that it has worked out about itself."""
    return SCHEMES[name](m, n, workers, inner, overlapping)
