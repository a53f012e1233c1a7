"""Reading an operand: all its terms for some lines, first to survey them and then a window at a time.

If one job will do, the window is read once and held. Otherwise it is streamed, and read more than
once. Then each reading is a copy with digests, and a difference between two readings is an error.

Broadcasting gives a matrix several places in the stack, and it is read for each. So the digests of the
lines are added up twice: with the weight of their own place, and with that of the matrix's next place.
The two sums are equal if each matrix was the same in all its places, and they take no memory to speak of.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..codes.encoding import Side
from ..engine.layout import Axis, Holding
from ..engine.shapes import Matrices, as_slice
from ..engine.tiling import Region, cut
from ..field.elementwise import Array
from ..lazy import lazy
from ..numbers.embedding import Kind
from ..numbers.factor import Factor
from ..numbers.float_factor import NotFinite
from ..numbers.survey import Survey
from ..operands import digest
from ..operands.operand import Operand
from .group import Peers

# The bytes of a window that is surveyed: enough to outweigh the calls, and few enough to stay in cache.
SURVEY_BYTES = 4 << 20

# Copying a window this small is cheaper than watching it for changes.
_COPIED_ENTRIES = 1 << 13


@dataclass
class Source:
    """What this master holds of one operand."""

    side: Side
    axis: int  # of the terms, in a window with the axes (stack, rows, columns)
    operand: Operand
    matrices: Matrices
    holding: Holding
    blocks: tuple[int, int]  # into how many its lines are cut, and its terms
    #: Whether nothing else can reach it, so that it cannot change.
    is_private: bool = False
    #: Where the surveys of a private operand are remembered, if they are.
    surveys: dict[Hashable, Survey] | None = None
    #: The digest of all terms of each range of lines that was surveyed, by (stack, lines).
    totals: dict[tuple[range, range], int] = field(default_factory=dict)
    #: How far the two sums over those lines differ, if the operand is repeated, and how many lines they are.
    _difference_of_sums: int = 0
    _lines_summed: int = 0

    @property
    def all_terms(self) -> range:
        return range(self.holding.terms.length)

    @property
    def chunks(self) -> tuple[int, int]:
        """The lines and the terms that its storage keeps together."""
        rows, columns = self.matrices.pair(self.operand.chunks)
        return (rows, columns) if self.axis == 2 else (columns, rows)

    @property
    def copies_in_reading(self) -> int:
        """How many arrays of a window's size `read` may hold at one time."""
        return (self.operand.array is None) + 2 * (not self.matrices.gives_views)

    @property
    def is_arranged(self) -> bool:
        """Whether `arranged` may make a copy."""
        return not all(axis.is_plain for axis in self.holding)

    def reading_bytes(self, stack: int, lines: int, terms: int) -> int:
        """What the operand takes to give a window of that size, beside the window."""
        rows, columns = (lines, terms) if self.axis == 2 else (terms, lines)
        return self.operand.reading_bytes(self.matrices.window_shape(stack, rows, columns))

    def make_private(self) -> None:
        """From now on, read a copy of all of it."""
        self.operand = replace(self.operand, source=np.array(self.operand.read_all()))
        self.is_private = True

    def read(self, stack: range, lines: range, terms: range) -> Array:
        """By the operand's own positions. It may be a view of the caller's memory."""
        return self.matrices.read(self.operand.read, self._box(stack, lines, terms), self.operand.dtype)

    def read_once(self, stack: range, lines: range, terms: range) -> Array:
        """Read a window that has no digests. A matrix that broadcasting repeats is read only once."""
        if not self.matrices.is_repeated:
            return self.read(stack, lines, terms)
        copy = np.array(self.operand.read_all())
        return self.matrices.read(copy.__getitem__, self._box(stack, lines, terms), self.operand.dtype)

    def _box(self, stack: range, lines: range, terms: range) -> Region:
        return Region(stack, lines, terms) if self.axis == 2 else Region(stack, terms, lines)

    def sums(self, stack: range, first_line: int, digests: Array) -> tuple[int, int]:
        """The total of some lines' digests, and their total with the weights of each matrix's next place."""
        matrices = self.matrices

        def total(places: Array) -> int:
            return digest.total(digests, places * matrices.rows * matrices.columns + first_line)

        own_total = total(np.array(stack))
        return own_total, total(matrices.next_repeats(stack)) if matrices.is_repeated else own_total

    def note_sums(self, stack: range, lines: range, total: int, total_of_next: int) -> None:
        """Take in the `sums` of all terms of these lines, and raise if they show that the operand has changed."""
        if (stack, lines) not in self.totals:
            self.totals[stack, lines] = total
            self._difference_of_sums = digest.sum_of_totals([self._difference_of_sums, total, -total_of_next])
            self._lines_summed += len(stack) * len(lines)
        has_all_lines = self._lines_summed == math.prod(self.matrices.stack) * self.holding.lines.length
        if self.totals[stack, lines] != total or (has_all_lines and self._difference_of_sums):
            raise self.changed()

    def copy(self, stack: range, lines: range, terms: range) -> tuple[Array, Array | None]:
        """Return a window that nothing else can change, and its lines' digests if the operand itself could change."""
        values = self.read(stack, lines, terms)
        if self.is_private:
            return values, None
        values = np.array(values)
        return values, digest.line_digests(values, self.axis, terms.start)

    def arranged(self, values: Array, lines: range, terms: range) -> Array:
        """This master's part of a window, in the order of its blocks."""
        values = self.holding.lines.arranged(values, 3 - self.axis, lines, self.blocks[0])
        return self.holding.terms.arranged(values, self.axis, terms, self.blocks[1])

    def survey(self, factor: Factor, stack: range, lines: range, terms: range) -> Survey:
        """Return the survey of a factor read from this window, or raise an error that names a non-finite entry."""
        try:
            return factor.survey
        except NotFinite as error:
            first = (lines.start, terms.start) if self.axis == 2 else (terms.start, lines.start)
            matrix, row, column = np.add((stack.start, *first), error.index).tolist()
            raise ValueError(
                f"{self.operand.name}{self.matrices.position(matrix, row, column)} is {error.value}, and only finite "
                "numbers have an exact product; replace it, for instance with numpy.nan_to_num, or pass "
                'nan_policy="propagate"'
            ) from None

    def changed(self) -> ValueError:
        """The error for two readings that differ."""
        name = self.operand.name
        return ValueError(f"{name} changed while it was read; multiply a copy, or keep others from writing to {name}")


class Taken(NamedTuple):
    """A window, in the order of its blocks, and its lines' digests if they are to be confirmed."""

    factor: Factor
    digests: Array | None = None


class Reading(ABC):
    """Some lines of an operand, in some matrices of the stack."""

    survey: Survey | None

    def __init__(self, source: Source, kind: Kind, stack: range, lines: range) -> None:
        self.source, self._kind = source, kind
        self.stack, self.lines = stack, lines

    @abstractmethod
    def take(self, stack: range, lines: range, terms: range) -> Taken:
        """This master's part of a window."""

    def confirm(self, stack: range, lines: range, digests: Array | None) -> None:  # noqa: B027
        """Raise unless these digests, added up over all terms, are those of the lines that were surveyed."""

    def _remembered(self, survey: Callable[[], Survey | None]) -> Survey | None:
        """Call `survey` and return its result. A stored operand is surveyed only once for each kind of number."""
        surveys, key = self.source.surveys, (type(self._kind), self.stack, self.lines)
        if surveys is None or not self.source.is_private:
            return survey()
        if key not in surveys and (found := survey()) is not None:
            surveys[key] = found
        return surveys.get(key)

    def _matrices(self, stack: range) -> slice:
        return slice(stack.start - self.stack.start, stack.stop - self.stack.start)

    def survey_of(self, stack: range, lines: range, axis: Axis) -> Survey | None:
        """Return the survey of some lines in the segments that `axis` means, in the lines' own order."""
        if self.survey is None or (stack == self.stack and lines == self.lines and len(axis.sizes) == 1):
            return self.survey
        return self.survey.select(self._matrices(stack), axis.whole().within(lines, self.lines, axis.meant))

    def survey_of_window(self, stack: range, lines: range) -> Survey | None:
        """Return the survey of the lines that `take` gives. Padding is all zeros, so any line's survey covers it."""
        axis, blocks = self.source.holding.lines, self.source.blocks[0]
        if self.survey is None or axis.is_plain:
            return self.survey_of(stack, lines, axis)
        places = np.zeros(axis.padded_count(lines, blocks), np.intp)
        places[axis.slots(lines, blocks)] = np.r_[axis.whole().within(lines, self.lines, axis.meant)]
        return self.survey.select(self._matrices(stack), places)


class Held(Reading):
    """Read once, for one job. Among several masters it has no survey."""

    def __init__(self, source: Source, kind: Kind, stack: range, lines: range, surveyed: bool) -> None:
        super().__init__(source, kind, stack, lines)
        self.survey = None
        if surveyed:
            self.survey = self._remembered(lambda: source.survey(self.factor, stack, lines, source.all_terms))

    @lazy
    def factor(self) -> Factor:
        source = self.source
        line_axis, term_axis = source.holding
        (lines,), (terms,) = line_axis.runs(self.lines), term_axis.runs(source.all_terms)
        values = source.read_once(self.stack, lines, terms)
        values = source.arranged(values, self.lines, source.all_terms)
        if values.size <= _COPIED_ENTRIES and not source.is_private:
            return self._kind.take(source.side, np.array(values), source.axis, private=True)
        return self._kind.take(source.side, values, source.axis, private=source.is_private)

    def take(self, stack: range, lines: range, terms: range) -> Taken:
        return Taken(self.factor)


class Streamed(Reading):
    """Read in windows of about `room` bytes. `shifts` scale all the terms, in the order of the whole operand."""

    def __init__(
        self,
        source: Source,
        kind: Kind,
        stack: range,
        lines: range,
        surveyed: bool,
        peers: Peers,
        room: int,
        shifts: Array | None = None,
    ) -> None:
        super().__init__(source, kind, stack, lines)
        self._peers, self._room = peers, room
        own_terms = source.holding.terms
        self._own_terms = range(own_terms.count(source.all_terms))
        first = sum(own_terms.sizes[: own_terms.meant.start])
        self._shifts = None if shifts is None else shifts[:, first : first + len(self._own_terms)]
        self._digests: Array | None = None
        own = self._remembered(lambda: self._pass_over(by_lines=True, surveyed=surveyed))
        self.survey = self._with_other_masters(own, by_lines=True) if surveyed else None

    def survey_by_term(self) -> Survey:
        """The survey that the terms would have as lines."""
        return self._with_other_masters(self._pass_over(by_lines=False, surveyed=True), by_lines=False)

    def _with_other_masters(self, own: Survey | None, by_lines: bool) -> Survey:
        lines = self.source.holding.lines
        holds_all_lines = len(lines.meant) == len(lines.sizes)
        survey = _combined(iter(self._peers.exchange(own)), side_by_side=by_lines != holds_all_lines)
        assert survey is not None
        return survey

    @property
    def total(self) -> int:
        """The digest of all that this master holds of these lines."""
        return self.source.totals[self.stack, self.lines]

    def _window_sizes(self) -> tuple[int, int, int]:
        """The matrices, lines and terms of a window: long where the operand's entries lie side by side."""
        source = self.source
        entry_bytes = 2 * source.operand.dtype.itemsize + self._kind.taking_bytes(source.side, True)
        entries = max(int(self._room / entry_bytes), 1)
        lengths = [max(source.holding.lines.count(self.lines), 1), max(len(self._own_terms), 1)]
        if entries >= lengths[0] * lengths[1]:
            return entries // (lengths[0] * lengths[1]), *lengths  # type: ignore[return-value]
        array = source.operand.array
        rows_are_contiguous = array is None or array.ndim < 2 or abs(array.strides[-1]) <= abs(array.strides[-2])
        long = int(rows_are_contiguous == (source.axis == 2))
        sizes, chunks = [0, 0], source.chunks
        sizes[long] = _in_whole_chunks(entries // min(chunks[1 - long], lengths[1 - long]), chunks[long], lengths[long])
        sizes[1 - long] = _in_whole_chunks(entries // sizes[long], chunks[1 - long], lengths[1 - long])
        if sizes[0] * sizes[1] > entries:  # a chunk is larger than the room
            sizes[1 - long] = max(entries // sizes[long], 1)
        return 1, sizes[0], sizes[1]

    def _pass_over(self, by_lines: bool, surveyed: bool) -> Survey | None:
        """Read all that this master holds of these lines, note its digests, and survey it."""
        source = self.source
        if source.is_private and not surveyed:
            return None
        matrices, line_count, term_count = self._window_sizes()
        line_spans = [some for piece in source.holding.lines.runs(self.lines) for some in cut(piece, line_count)]
        digests = np.zeros((len(self.stack), sum(map(len, line_spans))), np.int64)
        terms_axis = source.axis if by_lines else 3 - source.axis
        sums, surveys = [0, 0], []
        for stack in cut(self.stack, matrices):
            across, start = None, 0
            for lines in line_spans:
                own_digests = digests[self._matrices(stack), start : start + len(lines)]
                windows = self._surveys(stack, lines, term_count, own_digests, terms_axis if surveyed else None)
                along = _combined(windows, side_by_side=not by_lines)
                across = along if across is None else _combined(iter([across, along]), side_by_side=by_lines)
                if own_digests.size and not source.is_private:
                    pairs = zip(sums, source.sums(stack, lines.start, own_digests), strict=True)
                    sums = [digest.sum_of_totals(list(pair)) for pair in pairs]
                start += len(lines)
            surveys.append(across)
        if not source.is_private:
            source.note_sums(self.stack, self.lines, *sums)
        self._digests = digests
        return Survey.joined([survey for survey in surveys if survey is not None], 0) if surveyed else None

    def _surveys(
        self, stack: range, lines: range, term_count: int, digests: Array, along: int | None
    ) -> Iterator[Survey | None]:
        """Read these lines window by window, add to their digests, and survey each along an axis if one is given."""
        source = self.source
        for terms in cut(self._own_terms, term_count):
            values, found = source.copy(stack, lines, terms)
            if found is not None:
                digests[...] = digest.add(digests, found)
            if along is None:
                yield None
                continue
            shifts = None if self._shifts is None else self._shifts[self._matrices(stack), as_slice(terms)]
            factor = self._kind.take(source.side, values, along, private=True, shifts=shifts)
            yield source.survey(factor, stack, lines, terms)

    def take(self, stack: range, lines: range, terms: range) -> Taken:
        source = self.source
        line_axis, term_axis = source.holding
        values, digests = self._gather(stack, line_axis.runs(lines), term_axis.runs(terms))
        values = source.arranged(values, lines, terms)
        shifts = None
        if self._shifts is not None:
            shifts = self._shifts[self._matrices(stack)][:, term_axis.within(terms, source.all_terms)]
            shifts = term_axis.arranged(shifts, 1, terms, source.blocks[1])
        return Taken(self._kind.take(source.side, values, source.axis, private=True, shifts=shifts), digests)

    def _gather(self, stack: range, line_pieces: list[range], term_pieces: list[range]) -> tuple[Array, Array | None]:
        """The pieces side by side, and their lines' digests."""
        source = self.source
        rows, digests = [], []
        for lines in line_pieces:
            copies = [source.copy(stack, lines, terms) for terms in term_pieces]
            rows.append(_side_by_side([values for values, _ in copies], source.axis))
            if not source.is_private:
                digests.append(functools.reduce(digest.add, [found for _, found in copies if found is not None]))
        return _side_by_side(rows, 3 - source.axis), _side_by_side(digests, 1) if digests else None

    def confirm(self, stack: range, lines: range, digests: Array | None) -> None:
        if digests is not None and self._digests is not None:
            surveyed = self._digests[self._matrices(stack)][:, self.source.holding.lines.within(lines, self.lines)]
            if not np.array_equal(digests, surveyed):
                raise self.source.changed()


def _in_whole_chunks(size: int, chunk: int, length: int) -> int:
    return length if size >= length else max(size // chunk * chunk if size >= chunk else size, 1)


def _side_by_side(arrays: list[Array], axis: int) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def _combined(surveys: Iterator[Survey | None], side_by_side: bool) -> Survey | None:
    """One survey from those of further lines, or else of further terms of the same lines."""
    present = (survey for survey in surveys if survey is not None)
    first = next(present, None)
    if first is None:
        return None
    if side_by_side:
        rest = list(present)
        return Survey.joined([first, *rest], 1) if rest else first
    return functools.reduce(Survey.merged, present, first)
