"""This module remembers what was worked out when an operand was stored, so that no product need read it again."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

from ..codes.encoding import Encoder, new_cache_key
from ..codes.schemes.base import Scheme
from ..engine.regions import Sizes
from ..numbers.embedding import Embedding
from ..operands.overlap import Provenance
from .spill import SpillCache


class _CachedWindow(NamedTuple):
    embedding: Embedding
    strip_count: int
    cache_keys: range
    mask_key: bytes | None
    encoder: Encoder | None


class ShareCache:
    """The workers cache a share of each window of a stored operand. Products use those same windows if they can.

    `evict` has the workers drop the shares with the given keys.
    """

    def __init__(self, evict: Callable[[Collection[int]], None]) -> None:
        self._evict = evict
        #: The call that stored the operand has this number, on every master.
        self.call_number = 0
        self.scheme: Scheme | None = None
        #: If the operand is a secret and its queries are not, this says where the caller has it.
        self.secret_provenance: Provenance | None = None
        #: The operand was stored over these primes. No window has more lanes than this.
        self.primes: tuple[int, ...] = ()
        self.lanes = 0
        #: These are the rows of a section, the rows and terms of a window, and the rows of a strip. None means all.
        self.section_rows: int | None = None
        self.window: tuple[int | None, int | None] = None, None
        self.strip_rows: int | None = None
        #: This has the survey of each section, and the sketch of each window.
        self.summaries = SpillCache()
        #: The process could allocate this much more when the operand was stored.
        self.free_memory: int | None = None
        #: Products with the same shapes, primes and budget share their sizing's decisions.
        self.decisions: dict[Hashable, Any] = {}
        #: Workers may have cached a share of the operand under any of these keys.
        self.cache_keys: set[int] = set()
        self._windows: dict[Hashable, _CachedWindow] = {}
        # This maps an encoder's cache key to the key of its sketch, which depends on the masks but not on the strips.
        self._sketch_keys: dict[int | None, Hashable] = {}

    @property
    def is_one_window(self) -> bool:
        """Tell whether the operand is a single window, so that a product can be a single job."""
        return self.section_rows is None and self.window == (None, None)

    def window_sizes(self, section_rows: int, terms: int) -> tuple[int, int]:
        """Return the rows and the terms that a section's jobs must have to use the cached shares."""
        most_rows, most_terms = self.window
        return min(most_rows or section_rows, section_rows), min(most_terms or terms, terms) or 1

    def sizes(self, whole: Sizes) -> Sizes:
        """Return the sizes that a section's jobs must have to use the cached shares, with None where any will do."""
        return Sizes(1, *self.window_sizes(whole.rows, whole.terms), None)

    def strip_count(self, rows: int) -> int:
        """Return into how many strips a window of so many rows is cut."""
        return -(-rows // self.strip_rows) if self.strip_rows else 1

    def limit_strips(self, rows: int) -> None:
        """Limit each strip to `rows` rows from now on. A window with larger strips is sent again when it is used."""
        self.strip_rows = min(rows, self.strip_rows or rows)

    def encoder(
        self, name: Hashable, embedding: Embedding, strip_count: int, make: Callable[[Embedding, int], Encoder]
    ) -> Encoder:
        """Return an encoder of a window whose lanes begin with the embedding's. A new one's shares are sent once."""
        key = name, type(embedding.kind), embedding.key(0)
        cached = self._windows.get(key)
        if cached is not None and cached.embedding.moduli[: len(embedding.moduli)] == embedding.moduli:
            embedding = cached.embedding
            if cached.strip_count == strip_count:
                return cached.encoder or self._made_again(cached, make)
        if cached is not None:  # With more lanes or smaller strips, the new shares serve all that the old ones did.
            self._evict(cached.cache_keys)
        encoder = make(embedding, new_cache_key())
        self.cache_keys.update(encoder.cache_keys)
        self.lanes = max(self.lanes, len(embedding.moduli))
        self._sketch_keys[encoder.cache_key] = key, embedding.moduli, encoder.mask_key
        # An encoder holds its window's residues, for which the budget has room only if there is no other window.
        kept = encoder if self.is_one_window else None
        self._windows[key] = _CachedWindow(embedding, strip_count, encoder.cache_keys, encoder.mask_key, kept)
        return self._with_sketch(encoder)

    def _made_again(self, cached: _CachedWindow, make: Callable[[Embedding, int], Encoder]) -> Encoder:
        """Return an encoder that gives the very shares that the workers have."""
        encoder = make(cached.embedding, cached.cache_keys.start)
        encoder.mask_key = cached.mask_key
        return self._with_sketch(encoder)

    def _with_sketch(self, encoder: Encoder) -> Encoder:
        encoder.sketch = self.summaries.get(self._sketch_keys[encoder.cache_key])
        return encoder

    def keep_sketch(self, encoder: Encoder) -> None:
        """Keep the sketch of a stored window whose encoder is not kept."""
        if not self.is_one_window and encoder.cache_key in self._sketch_keys and encoder.sketch is not None:
            self.summaries.add(self._sketch_keys[encoder.cache_key], encoder.sketch, encoder.sketch.nbytes)
