"""A first look at a section's lines, from which its primes are chosen."""

from __future__ import annotations

from collections.abc import Iterator

from ..engine.statistics import Ledger
from ..engine.tiling import Region, Sizes, cut
from ..field.elementwise import Array
from ..numbers.embedding import Embedding
from ..numbers.moduli import Demands
from ..operands import digest
from .call import Setting
from .reading import Held, Reading, Streamed
from .sizing import Sizing


class Surveyor:
    """A surveyor keeps each operand's last reading, since the next section or round may need the same lines."""

    def __init__(self, setting: Setting, sizing: Sizing, ledger: Ledger) -> None:
        self._setting, self._sizing, self._ledger = setting, sizing, ledger
        self._whole_demands = Demands(setting.scheme, setting.operation_for(setting.whole, setting.terms))
        self._direct = setting.kind.direct(self._whole_demands)
        self._held: tuple[Held, Held] | None = None
        self._streamed: list[Streamed | None] = [None, None]
        self._section: Region | None = None
        self._has_streamed = False

    def held(self, section: Region) -> tuple[Held, Held] | None:
        """Both windows read whole, unless that cannot pay."""
        setting = self._setting
        surveyed = self._direct is None
        if section != self._section:
            self._section, self._held, self._has_streamed = section, None, False
        if self._has_streamed or (surveyed and setting.peers.others):
            return None
        if self._held is None and self._sizing.may_hold(section):
            columns = range(1) if setting.operation.overlapping else section.columns
            with self._ledger.stage("convert"):
                left = Held(setting.sources[0], setting.kind, section.stack, section.rows, surveyed)
                right = Held(setting.sources[1], setting.kind, section.stack, columns, surveyed)
            if not self._wants_balance(left, right):
                self._held = left, right
        return self._held

    def streamed(self, section: Region) -> tuple[Streamed, Streamed]:
        """Both operands surveyed a window at a time, and balanced if that narrows their product."""
        self._held, self._has_streamed = None, True
        with self._ledger.stage("convert"):
            left, right = (
                self._reading(0, section.stack, section.rows),
                self._reading(1, section.stack, section.columns),
            )
            return self._balanced(left, right) if self._wants_balance(left, right) else (left, right)

    def _reading(self, side: int, stack: range, lines: range) -> Streamed:
        reading = self._streamed[side]
        if reading is None or (reading.stack, reading.lines) != (stack, lines):
            self._streamed[side] = reading = None  # so that two are never held at once
            self._streamed[side] = reading = self._read(side, stack, lines)
        return reading

    def _read(self, side: int, stack: range, lines: range, shifts: Array | None = None) -> Streamed:
        setting, surveyed = self._setting, self._direct is None
        room = self._sizing.survey_room
        return Streamed(setting.sources[side], setting.kind, stack, lines, surveyed, setting.peers, room, shifts)

    def _wants_balance(self, left: Reading, right: Reading) -> bool:
        setting = self._setting
        # A stored operand's shares cannot change, and a convolution has no terms to scale.
        if left.survey is None or right.survey is None or setting.kept or setting.operation.overlapping:
            return False
        return setting.kind.wants_balance(left.survey, right.survey)

    def _balanced(self, left: Streamed, right: Streamed) -> tuple[Streamed, Streamed]:
        setting, kind = self._setting, self._setting.kind
        terms = len(left.stack) * sum(setting.layout.a.terms.sizes)
        if not all(setting.peers.exchange(self._sizing.has_room_for_lines(2 * terms))):
            return left, right
        shifts = setting.peers.from_first(kind.shifts(left.survey_by_term(), right.survey_by_term()))
        if shifts is None:
            return left, right
        others = self._read(0, left.stack, left.lines, shifts), self._read(1, right.stack, right.lines, shifts)
        widths = [kind.width(x.survey, y.survey) for x, y in (others, (left, right)) if x.survey and y.survey]
        return others if setting.peers.from_first(widths[0] < widths[1]) else (left, right)

    def embed(self, section: Region, readings: tuple[Reading, Reading], exact: bool, to_store: bool) -> Embedding:
        """The primes for a section."""
        setting, (left, right) = self._setting, readings
        if self._direct is not None:
            return self._direct
        assert left.survey is not None
        assert right.survey is not None
        demands = self._whole_demands
        if section != setting.whole:
            demands = Demands(setting.scheme, setting.operation_for(section, setting.terms))
        preferred = setting.kept.primes if setting.kept else ()
        return setting.kind.embed(
            left.survey, right.survey, demands, exact=exact, preferred=preferred, for_any_right=to_store
        )

    def digests(self, section_sizes: Sizes) -> Iterator[int]:
        """The digest of all that this master holds of a, and then of b. It reads the first section's lines last."""
        whole = self._setting.whole
        for side, span, size in ((0, whole.rows, section_sizes.rows), (1, whole.columns, section_sizes.columns)):
            source = self._setting.sources[side]
            was_private, source.is_private = source.is_private, False  # a stored operand needs its digest too
            spans = [(stack, lines) for stack in cut(whole.stack, section_sizes.stack) for lines in cut(span, size)]
            with self._ledger.stage("convert"):
                totals = [self._reading(side, *some).total for some in reversed(spans)]
            source.is_private = was_private
            yield digest.sum_of_totals(totals)
