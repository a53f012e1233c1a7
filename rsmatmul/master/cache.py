"""This module remembers which shares of a stored operand the workers have cached."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

from ..codes.encoding import Encoder, new_cache_key
from ..codes.schemes.base import Scheme
from ..engine.regions import Sizes
from ..numbers.embedding import Embedding
from ..numbers.survey import Survey


class _CachedWindow(NamedTuple):
    embedding: Embedding
    cache_key: int
    encoder: Encoder | None


class ShareCache:
    """The workers cache a share of each window of a stored operand. Products use those same windows if they can."""

    def __init__(self) -> None:
        #: The call that stored the operand has this number, on every master.
        self.call_number = 0
        self.scheme: Scheme | None = None
        #: The operand was stored over these primes, in this many lanes.
        self.primes: tuple[int, ...] = ()
        self.lanes = 0
        #: These are the rows of a section, and the rows and terms of a window. None stands for all.
        self.section_rows: int | None = None
        self.window: tuple[int | None, int | None] = None, None
        self.surveys: dict[Hashable, Survey] = {}
        #: Workers may have cached a share of the operand under any of these keys.
        self.cache_keys: set[int] = set()
        self._windows: dict[Hashable, _CachedWindow] = {}

    @property
    def is_one_window(self) -> bool:
        """Tell whether the operand is a single window. Only then does the master keep its residues too."""
        return self.section_rows is None and self.window == (None, None)

    def sizes(self, whole: Sizes) -> Sizes:
        """Return the sizes that a product's jobs must have to use the cached shares, with None where any will do."""
        rows, terms = self.window
        return Sizes(1, min(rows or whole.rows, whole.rows), min(terms or whole.terms, whole.terms) or 1, None)

    def encoder(self, name: Hashable, embedding: Embedding, make: Callable[[Embedding, int], Encoder]) -> Encoder:
        """Return an encoder of a window whose lanes begin with the embedding's. A new one's shares are sent once."""
        key = name, type(embedding.kind), embedding.key(0)
        cached = self._windows.get(key)
        if cached is None or cached.embedding.moduli[: len(embedding.moduli)] != embedding.moduli:
            cached = _CachedWindow(embedding, new_cache_key(), None)
            self.cache_keys.add(cached.cache_key)
        encoder = cached.encoder or make(cached.embedding, cached.cache_key)
        self._windows[key] = cached._replace(encoder=encoder if self.is_one_window else None)
        return encoder
