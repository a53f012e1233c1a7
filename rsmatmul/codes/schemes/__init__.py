"""A scheme is a way to combine blocks into shares. A new scheme is a file here and an entry in `SCHEMES`."""

from __future__ import annotations

from typing import Any

from ...arguments import check_choice, whole_number
from ...caching import cached
from ..secrecy import NO_SECRECY, Secrecy
from .base import Scheme
from .mds import MdsScheme
from .polynomial import PolynomialScheme
from .product_code import ProductScheme
from .random_linear import RandomScheme
from .replication import ReplicationScheme, UncodedScheme

__all__ = ["SCHEMES", "PolynomialScheme", "ProductScheme", "Scheme", "make_scheme"]

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (PolynomialScheme, UncodedScheme, ReplicationScheme, MdsScheme, ProductScheme, RandomScheme)
}


def make_scheme(
    name: str,
    split: Any,
    available: int | None,
    inner: int = 1,
    is_convolution: bool = False,
    secrecy: Secrecy = NO_SECRECY,
) -> Scheme:
    """Return the named scheme on as many of the available workers as it can use, or on its usual number."""
    check_choice("scheme", name, SCHEMES)
    if isinstance(split, str) or not hasattr(split, "__len__") or len(split) != 2:
        raise TypeError(f"split must be a pair (m, n), not {split!r}")
    m, n = (whole_number("each part of split", part, least=1) for part in split)
    scheme_class = SCHEMES[name]
    workers = (
        scheme_class.usual_workers(m, n, inner, is_convolution, secrecy)
        if available is None
        else scheme_class.usable_workers(m, n, available)
    )
    return _shared_scheme(name, m, n, workers, inner, is_convolution, secrecy)


@cached
def _shared_scheme(
    name: str, m: int, n: int, workers: int, inner: int, is_convolution: bool, secrecy: Secrecy
) -> Scheme:
    """Return one object for all calls with these arguments, so that they share what it has computed about itself."""
    return SCHEMES[name](m, n, workers, inner, is_convolution, secrecy)
