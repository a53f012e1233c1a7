"""The jobs of some tiles, one after another: read and convert, send, gather, decode, and write.

With remote workers the next job is sent before this one is gathered. So they work on it while the
master decodes this one and reads the one after.
"""

from __future__ import annotations

import functools
import itertools
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..codes.encoding import Encoder, new_token
from ..codes.job import Job, Place
from ..codes.operation import Cut, Operation
from ..engine.statistics import Ledger
from ..engine.tiling import Region, cut
from ..field.elementwise import Array
from ..field.lanes import Lanes
from ..numbers.embedding import Embedding, Restored
from ..operands import digest
from ..runtime.memory import give_back_freed_memory
from .call import Setting
from .collectives import shared_probe
from .dispatcher import Dispatcher, Flight
from .reading import Reading, Taken
from .sizing import Tiling


class _Step(NamedTuple):
    """The job for one window of a tile's terms."""

    tile: Region
    terms: range

    def window(self, side: int) -> tuple[range, range, range]:
        """The matrices, lines and terms that it takes of one operand."""
        return self.tile.stack, self.tile.columns if side else self.tile.rows, self.terms


class _Encoded(NamedTuple):
    """A window that has been read. Its factor is kept only where a rounding may have to be settled from it."""

    encoder: Encoder
    digests: Array | None = None
    taken: Taken | None = None


class _Started(NamedTuple):
    step: _Step
    flight: Flight
    digests: list[Array | None]
    taken: list[Taken | None]
    last_use_of: list[int]  # tokens


class Pipeline:
    """`deliver` gets each tile with its values and their error bound."""

    def __init__(
        self,
        setting: Setting,
        readings: tuple[Reading, Reading],
        embedding: Embedding,
        tiling: Tiling,
        dispatcher: Dispatcher,
        ledger: Ledger,
        deliver: Callable[[Region, Array, float], None],
    ) -> None:
        self._setting, self._readings = setting, readings
        self._embedding, self._tiling = embedding, tiling
        self._dispatcher, self._ledger, self._deliver = dispatcher, ledger, deliver
        self._terms_are_cut = tiling.sizes.terms < len(setting.terms)
        self._reusable: list[_Encoded | None] = [None, None]
        self._tokens: set[int] = set()
        # Of the tile that is being finished, over the terms so far.
        self._products: Array | None = None
        self._digests: list[Array | None] = [None, None]
        #: Tiles that need more bits than this embedding has.
        self.undecided: list[Region] = []

    def _steps(self, tiles: Iterable[Region]) -> Iterator[_Step]:
        return (_Step(tile, terms) for tile in tiles for terms in cut(self._setting.terms, self._tiling.sizes.terms))

    def run(self, tiles: Iterable[Region]) -> None:
        """Compute these."""
        started: deque[_Started] = deque()
        try:
            for step, following in itertools.pairwise(itertools.chain(self._steps(tiles), [None])):
                assert step is not None
                started.append(self._start(step, following))
                if len(started) == self._tiling.jobs_at_once:
                    self._finish(started.popleft())
            while started:
                self._finish(started.popleft())
        except BaseException:
            self._dispatcher.end_all()
            self._setting.transport.forget(self._tokens)
            raise

    def store(self, tiles: Iterable[Region]) -> None:
        """Leave the shares of a's windows for these tiles on the workers."""
        for step in self._steps(tiles):
            operation = self._setting.operation_for(*step)
            encoder = self._encode(0, step, operation, is_reused=False).encoder
            self._dispatcher.store(Job(self._setting.scheme, operation, encoder.lanes, (encoder,), self._place(step)))

    # ---- From windows to a job ----

    def _lanes(self, tile: Region) -> Lanes:
        moduli = self._embedding.moduli
        return Lanes(moduli if len(tile.stack) == 1 else np.repeat(moduli, len(tile.stack)).tolist())

    def _start(self, step: _Step, following: _Step | None) -> _Started:
        setting = self._setting
        operation = setting.operation_for(*step)
        windows, last_use_of = [], []
        with self._ledger.stage("convert"):
            for side in (0, 1):
                is_reused = following is not None and following.window(side) == step.window(side)
                window = self._reusable[side] or self._encode(side, step, operation, is_reused)
                self._reusable[side] = window if is_reused else None
                if not is_reused and window.encoder.token in self._tokens:
                    last_use_of.append(window.encoder.token)
                windows.append(window)
        encoders = tuple(window.encoder for window in windows)
        job = Job(setting.scheme, operation, self._lanes(step.tile), encoders, self._place(step))
        flight = self._dispatcher.start(job)
        if self._tiling.jobs_at_once > 1:
            self._dispatcher.push()
        if setting.options.verify:
            with self._ledger.stage("verify"):
                if job.place is not None:
                    bands = [layout.band.place(step.tile.rows, setting.scheme.m) for layout in setting.layouts]
                    job.shared_probe = shared_probe(job, setting.peers, bands)
                flight.roster.acceptance.prepare()
        digests, taken = [window.digests for window in windows], [window.taken for window in windows]
        return _Started(step, flight, digests, taken, last_use_of)

    def _encode(self, side: int, step: _Step, operation: Operation, is_reused: bool) -> _Encoded:
        setting, reading = self._setting, self._readings[side]
        stack, lines, terms = step.window(side)
        survey = reading.survey_of_window(stack, lines)
        whole_cut = operation.right if side else operation.left

        def residues(embedding: Embedding, taken: Taken) -> Array:
            rows, columns = taken.factor.values.shape[1:]
            own_cut = whole_cut if setting.peers.count == 1 else Cut.evenly((rows, columns), whole_cut.grid)
            return embedding.residues(taken.factor, survey, own_cut)

        if side == 0 and (window := self._stored_window(step)) is not None:
            assert setting.kept is not None

            def on_demand(embedding: Embedding) -> Array:
                return residues(embedding, reading.take(stack, lines, terms))

            return _Encoded(setting.kept.encoder(window, self._embedding, on_demand, self._tiling.batch_bytes))
        taken = reading.take(stack, lines, terms)
        blocks = residues(self._embedding, taken)
        token = None
        if is_reused and setting.transport.is_remote and setting.transport.can_keep:
            self._tokens.add(token := new_token())
        lanes = self._lanes(step.tile)
        encoder = Encoder(setting.scheme, reading.source.side, lanes, lambda: blocks, token, self._tiling.batch_bytes)
        may_settle = self._embedding.leaves_doubt and not self._terms_are_cut
        return _Encoded(encoder, taken.digests, taken if may_settle else None)

    def _stored_window(self, step: _Step) -> Hashable | None:
        """What names a's window, if a is stored and this is one of the windows that the workers keep."""
        setting, kept = self._setting, self._setting.kept
        if kept is None or len(step.tile.stack) > 1 or not (kept.is_one_window or setting.transport.is_remote):
            return None
        reading, sizes = self._readings[0], self._tiling.sizes
        stored = kept.sizes(setting.sizes(Region(reading.stack, reading.lines, step.tile.columns)))
        on_the_grid = step.tile.rows in cut(reading.lines, stored.rows)
        if (sizes.rows, sizes.terms) != (stored.rows, stored.terms) or not on_the_grid:
            return None
        return step.tile.rows, reading.source.holding.terms.order(step.terms, setting.scheme.inner)

    def _place(self, step: _Step) -> Place | None:
        setting = self._setting
        if setting.peers.count == 1:
            return None
        layout, scheme, (tile, terms) = setting.layout, setting.scheme, step
        height = sum(layout.band.whole().heights(tile.rows, scheme.m))
        depth = sum(layout.a.terms.whole().heights(terms, scheme.inner))
        width = sum(layout.b.lines.whole().heights(tile.columns, scheme.n))
        left = layout.a.lines.place(tile.rows, scheme.m), layout.a.terms.place(terms, scheme.inner)
        right = layout.b.terms.place(terms, scheme.inner), layout.b.lines.place(tile.columns, scheme.n)
        return Place(((height, depth), (depth, width)), (left, right), layout.band.place(tile.rows, scheme.m))

    # ---- From results to a tile ----

    def _finish(self, started: _Started) -> None:
        setting, ledger = self._setting, self._ledger
        (tile, terms), taken = started.step, started.taken
        work = tile.entries * max(len(terms), 1)
        is_last = work >= ledger.work_left
        acceptance = self._dispatcher.gather(started.flight, is_last)
        if is_last and setting.peers.count > 1:
            give_back_freed_memory()  # the links' thread made the fragments, and the result would come on top
        if started.last_use_of:
            setting.transport.forget(started.last_use_of)
            self._tokens.difference_update(started.last_use_of)
        # A direct product that is the whole result is decoded straight into the array that the caller gets.
        is_result = self._embedding.is_direct and not self._terms_are_cut and setting.destination.takes_as_it_is(tile)
        with ledger.stage("decode"):
            canvas = acceptance.decode(np.dtype(np.int64) if is_result and len(self._embedding.moduli) == 1 else None)
        with ledger.stage("verify"):
            products = acceptance.confirm(canvas)
        self._add(tile, products, started.digests)
        del canvas, products
        ledger.work_done += work
        ledger.work_left -= work
        if terms.stop == len(setting.terms):
            self._finish_tile(tile, taken)
        self._dispatcher.show_progress()

    def _add(self, tile: Region, products: Array, digests: list[Array | None]) -> None:
        if self._products is None:
            self._products, self._digests = products, digests
            return
        if products.size:
            with self._ledger.stage("decode"):
                self._lanes(tile).add_to(self._products, products)
        self._digests = [_sum_of_digests(pair) for pair in zip(self._digests, digests, strict=True)]

    def _finish_tile(self, tile: Region, taken: list[Taken | None]) -> None:
        products, self._products = self._products, None
        assert products is not None
        self._confirm_inputs(tile, self._digests)
        with self._ledger.stage("convert"):
            restored = self._restore(tile, products)
            del products
            if restored.unsettled is not None:
                if not restored.unsettled.few:
                    self.undecided.append(tile)
                    return
                self._settle(tile, restored, taken)
        self._deliver(tile, restored.values, restored.error_bound)

    def _confirm_inputs(self, tile: Region, digests: list[Array | None]) -> None:
        for reading, lines, found in zip(self._readings, (tile.rows, tile.columns), digests, strict=True):
            reading.confirm(tile.stack, lines, found)

    def _restore(self, tile: Region, products: Array) -> Restored:
        layout, (left, right) = self._setting.layout, self._readings
        columns = layout.b.lines.whole()
        if not columns.is_plain:
            products = products.take(columns.slots(tile.columns, self._setting.scheme.n), axis=2)
        if not products.size:
            return Restored(np.empty((len(tile.stack), *products.shape[1:]), self._setting.kind.dtype))
        if self._setting.operation.overlapping:
            return self._embedding.restore(products, left.survey, right.survey)
        surveys = left.survey_of(tile.stack, tile.rows, layout.band), right.survey_of(tile.stack, tile.columns, columns)
        return self._embedding.restore(products, *surveys)

    def _settle(self, tile: Region, restored: Restored, kept: list[Taken | None]) -> None:
        """Work out the few entries whose rounding is still open, from the windows themselves."""
        assert restored.unsettled is not None
        digests: list[list[Array | None]] = [[], []]
        for step in self._steps([tile]):
            windows = [kept[side] or self._readings[side].take(*step.window(side)) for side in (0, 1)]
            restored.unsettled.add(windows[0].factor, windows[1].factor)
            digests = [[_sum_of_digests([*so_far, x.digests])] for so_far, x in zip(digests, windows, strict=True)]
        self._confirm_inputs(tile, [found for (found,) in digests])
        restored.unsettled.finish()


def _sum_of_digests(digests: Iterable[Array | None]) -> Array | None:
    present = [found for found in digests if found is not None]
    return functools.reduce(digest.add, present) if present else None
