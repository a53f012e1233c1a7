"""A scheme is a way to combine blocks into shares. A new scheme is a file here and an entry in `SCHEMES`."""

from typing import Any

from ...arguments import check_choice, whole_number
from ...caching import cached
from ...reedsolomon.points import MAX_POINTS
from ..secrecy import NO_SECRECY, Secrecy
from .base import Scheme
from .mds import MdsScheme
from .polynomial import PolynomialScheme
from .product_code import ProductScheme
from .random_linear import RandomScheme
from .replication import ReplicationScheme, UncodedScheme

__all__ = ["SCHEMES", "SHARES_IN_HAND", "PolynomialScheme", "ProductScheme", "Scheme", "dealt_scheme", "make_scheme"]

#: A worker that is dealt shares has the one that it multiplies, and one on its way.
SHARES_IN_HAND = 2

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (PolynomialScheme, UncodedScheme, ReplicationScheme, MdsScheme, ProductScheme, RandomScheme)
}


def make_scheme(
    name: str, split: Any, most: int | None, inner: int = 1, is_convolution: bool = False, secrecy: Secrecy = NO_SECRECY
) -> Scheme:
    kind = SCHEMES[check_choice("scheme", name, SCHEMES)]
    if isinstance(split, str) or not hasattr(split, "__len__") or len(split) != 2:
        raise TypeError(f"split must be a pair (m, n), not {split!r}")
    m, n = (whole_number("each part of split", part, least=1) for part in split)
    count = kind.usual_shares(m, n, inner, is_convolution, secrecy) if most is None else kind.usable_shares(m, n, most)
    return _shared_scheme(kind, m, n, count, inner, is_convolution, secrecy, 0)


def dealt_scheme(usual: Scheme, workers: int) -> Scheme:
    """Return a scheme for dealing. It has a further share for each that a worker may have in hand at the end."""
    wanted = max(usual.shares, min(usual.min_results + SHARES_IN_HAND * workers, MAX_POINTS))
    shares = usual.usable_shares(usual.m, usual.n, wanted)
    return _shared_scheme(type(usual), usual.m, usual.n, shares, usual.inner, usual.is_convolution, NO_SECRECY, workers)


@cached
def _shared_scheme(
    kind: type[Scheme], m: int, n: int, shares: int, inner: int, is_convolution: bool, secrecy: Secrecy, dealt_to: int
) -> Scheme:
    """Return one object for all calls with these arguments, so that they share what it has computed about itself."""
    return kind(m, n, shares, inner, is_convolution, secrecy, dealt_to=dealt_to)
