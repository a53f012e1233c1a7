"""What the master remembers of an operand whose shares stay on the workers."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

from ..codes.encoding import Encoder, new_token
from ..codes.schemes import Scheme
from ..engine.tiling import Sizes
from ..field.elementwise import Array
from ..field.lanes import Lanes
from ..numbers.embedding import Embedding
from ..numbers.survey import Survey


class _Stored(NamedTuple):
    embedding: Embedding
    token: int
    encoder: Encoder | None


class Kept:
    """The workers keep a share of each window. Products cut the operand into those same windows if they can."""

    def __init__(self) -> None:
        #: The number of the call that stored it, which is the same on every master.
        self.call = 0
        self.scheme: Scheme | None = None
        #: The primes that it was stored over, and their lanes.
        self.primes: tuple[int, ...] = ()
        self.lanes = 0
        #: The rows of a section, and the rows and terms of a window; None stands for all.
        self.section_rows: int | None = None
        self.window: tuple[int | None, int | None] = None, None
        self.surveys: dict[Hashable, Survey] = {}
        #: Every name under which workers may keep a share of it.
        self.tokens: set[int] = set()
        self._windows: dict[Hashable, _Stored] = {}

    @property
    def is_one_window(self) -> bool:
        """Then the master keeps its residues too. Otherwise it makes them again for each product."""
        return self.section_rows is None and self.window == (None, None)

    def sizes(self, whole: Sizes) -> Sizes:
        """The sizes that a product's jobs must have to use the workers' shares; None where any will do."""
        rows, terms = self.window
        return Sizes(1, min(rows or whole.rows, whole.rows), min(terms or whole.terms, whole.terms) or 1, None)

    def encoder(
        self, window: Hashable, embedding: Embedding, residues: Callable[[Embedding], Array], batch_bytes: int
    ) -> Encoder:
        """One whose lanes begin with the embedding's. If there is none yet, its shares will be sent once."""
        assert self.scheme is not None
        key = window, type(embedding.kind), embedding.key(0)
        stored = self._windows.get(key)
        if stored is None or stored.embedding.moduli[: len(embedding.moduli)] != embedding.moduli:
            stored = _Stored(embedding, new_token(), None)
            self.tokens.add(stored.token)
        widest = stored.embedding
        lanes = Lanes(widest.moduli)
        encoder = stored.encoder or Encoder(self.scheme, 0, lanes, lambda: residues(widest), stored.token, batch_bytes)
        self._windows[key] = stored._replace(encoder=encoder if self.is_one_window else None)
        return encoder
