"""This module gives each window of a job its encoder, and decides whether the workers cache its shares."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

from ..arrays import split_range
from ..codes.encoding import Encoder, Side, new_cache_key
from ..engine import steps
from ..engine.regions import Region, Window
from ..engine.steps import SectionPlan
from ..numbers.embedding import Embedding
from ..numbers.factor import Factor
from .cache import ShareCache
from .call import Call
from .reading import HeldLines, Reader
from .sizing import Tiling


class EncodedWindow(NamedTuple):
    """An encoded window has a digest if its values could have changed since the survey."""

    encoder: Encoder
    digest: int | None = None


class WindowEncoders:
    """This class makes the encoders for the jobs of one section's plan."""

    def __init__(self, call: Call, plan: SectionPlan, tiling: Tiling) -> None:
        self._call, self._problem, self._plan, self._tiling = call, call.problem, plan, tiling
        self._transport = call.context.transport
        # The transport's buffers outlast the call, for which a caller's budget or a product in tiles has no room.
        is_roomy = call.options.memory is None and tiling.sizes == self._problem.sizes(self._problem.whole)
        self.buffers = self._transport.buffers if is_roomy else None
        #: Workers cache shares under these keys for this call alone. The caller must evict them.
        self.temporary_keys: set[int] = set()

    def encode(self, side: Side, tile: Region, terms: range, is_reused: bool = False) -> EncodedWindow:
        """Return the encoder of a job's window. If the next job has the same window, it `is_reused`."""
        cache, window = self._call.cache, self._problem.window(side, tile, terms)
        if side == 0 and cache is not None:
            strip_count = cache.strip_count(len(window.lines))
            make_encoder = partial(self._stored_encoder, window, strip_count)
            if (name := self._stored_name(cache, tile, terms)) is not None:
                return EncodedWindow(cache.encoder(name, self._plan.embedding, strip_count, make_encoder))
            if strip_count > 1:
                encoder = make_encoder(self._plan.embedding, new_cache_key())
                self.temporary_keys.update(encoder.cache_keys)
                return EncodedWindow(encoder)

        cache_key = None
        if is_reused and self._transport.is_remote and self._transport.can_cache:
            self.temporary_keys.add(cache_key := new_cache_key())
        factor, digest = _read_factor(self._plan, self._call.readers[side], window)
        allocate = self.buffers.shares.empty if self.buffers else None
        encoder = steps.encode(self._plan, side, window, lambda: factor, cache_key, self._tiling.batch_bytes, allocate)
        _ = encoder.blocks  # The window is converted on this thread, and freed before the next is read.
        return EncodedWindow(encoder, digest)

    def _stored_encoder(self, window: Window, strip_count: int, embedding: Embedding, cache_key: int) -> Encoder:
        """Return an encoder of a stored operand's window, which reads nothing unless a share or a sketch is lacking."""
        # The encoder may outlive the call, so its plan must not hold the lines of b.
        a_lines, reader = self._plan.lines[0], self._call.readers[0]
        plan = SectionPlan(self._problem, embedding, (a_lines, a_lines))
        if strip_count > 1:
            return steps.encode_in_strips(plan, window, partial(reader.read_rows, window), strip_count, cache_key)
        batch_bytes = self._tiling.batch_bytes
        return steps.encode(plan, 0, window, lambda: _read_factor(plan, reader, window)[0], cache_key, batch_bytes)

    def _stored_name(self, cache: ShareCache, tile: Region, terms: range) -> Hashable | None:
        """Return a name for a's window in a job, if it is one of those whose shares the workers have cached."""
        rows, sizes = self._plan.lines[0].lines, self._tiling.sizes
        if len(tile.stack) > 1 or not (cache.is_one_window or self._transport.is_remote):
            return None
        stored_rows, stored_terms = cache.window_sizes(len(rows), len(self._problem.terms))
        is_on_the_grid = tile.rows == rows or tile.rows in split_range(rows, stored_rows)
        if (sizes.rows, sizes.terms) != (stored_rows, stored_terms) or not is_on_the_grid:
            return None
        # The shares depend on the order of this master's terms, and the sketch on that of all masters'.
        axis, inner = self._problem.layout.a.terms, self._problem.scheme.inner
        return tile.rows, axis.order_key(terms, inner), axis.whole().order_key(terms, inner)


def _read_factor(plan: SectionPlan, reader: Reader, window: Window) -> tuple[Factor, int | None]:
    """Return a window as a factor, with its digest if it has one."""
    side = reader.spec.side
    if isinstance(lines := plan.lines[side], HeldLines):
        return lines.factor, None
    values, digest = reader.read(window)
    return steps.as_factor(plan, side, window, values), digest
