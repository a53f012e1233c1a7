"""What runs on the workers: surveying a window, multiplying a share, and finishing a tile.

Each step ends in a claim, which is small and goes to the client. A claim counts once two workers
have made it. Large arrays stay on the workers.
"""

from __future__ import annotations

import hashlib
import pickle
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]
import numpy as np

from ..codes.encoding import Encoder
from ..codes.job import OUT_OF_RANGE, Job, malformation
from ..codes.matrix_product import (
    Freivalds,
    MatrixProduct,
    draw_u,
    draw_v,
    left_sketch,
    pair_fingerprints,
    right_sketch,
)
from ..codes.operation import Cut
from ..codes.schemes import Scheme
from ..codes.verification import Verifier
from ..engine.shapes import Shape
from ..engine.statistics import Ledger
from ..field.elementwise import Array
from ..field.kernels import dispatch
from ..field.lanes import Lanes
from ..numbers.embedding import Embedding, Kind
from ..numbers.survey import Survey
from ..operands import digest
from ..runtime import floating, scratch, threads
from ..transports.dask_tasks import identity
from ..transports.faults import HONEST, Conduct, die
from ..transports.task import Task
from .fetching import Result, fetch
from .inputs import Held, Window

# ---- Claims ----


@dataclass(frozen=True)
class Failure:
    """A step raised. If two workers raise the same, the operands or the keywords are at fault."""

    text: str
    error: BaseException = field(compare=False)

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        text = f"raised {type(error).__name__}: {error}"
        try:
            return cls(text, pickle.loads(cloudpickle.dumps(error)))
        except Exception:
            return cls(text, RuntimeError(f"a worker {text}"))


@dataclass(frozen=True, eq=False)
class Surveyed:
    """A window's survey, if one was asked for, and the digests of its lines."""

    survey: Survey | None
    digests: Array

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Surveyed) or not np.array_equal(self.digests, other.digests):
            return False
        mine, theirs = self.survey, other.survey
        if mine is None or theirs is None:
            return mine is theirs
        if (mine.length, mine.facts.shape) != (theirs.length, theirs.facts.shape):
            return False
        # Two processors may add the squares in different orders. The bounds allow for that much.
        have_same_marks = mine.marks is None or np.array_equal(mine.marks, theirs.facts[-1])
        return have_same_marks and mine.covers(theirs) and theirs.covers(mine)

    __hash__ = None  # type: ignore[assignment]


class Expected(NamedTuple):
    """The fingerprints that a job's results and outputs must have, and the digests of the windows they came from."""

    shares: tuple[bytes, ...]
    outputs: tuple[bytes, ...]
    totals: tuple[int, ...]


class Finished(NamedTuple):
    """A tile's digest."""

    total: int
    error_bound: float


class Spoiled(NamedTuple):
    """A job's decoded product was wrong, and so were these results. Without any, the decoding itself was."""

    job: int
    results: frozenset[Result]


@dataclass
class Note:
    """What the client hears of a try."""

    claim: object
    #: Of a share's result: its fingerprint, or why it is no result, or why there is none.
    fingerprint: bytes | None = None
    flaw: str | None = None
    failure: Failure | None = None
    times: dict[str, float] = field(default_factory=dict)


def _shortened(fingerprint: Array) -> bytes:
    """Small matrices are their own fingerprints, and a stack may have millions."""
    return hashlib.sha256(np.ascontiguousarray(fingerprint, np.uint64).data).digest()[:16]


def total_of(digests: Array) -> int:
    """One number for the digests of a window's lines. Those of its windows of terms add up."""
    stack, lines = digests.shape
    return digest.total(digests, np.arange(stack) * lines)


# ---- Steps ----


class Step(ABC):
    """Something that any worker can do."""

    @property
    @abstractmethod
    def name(self) -> str:
        """Steps of one name are timed against each other."""

    @property
    def leaves_data(self) -> bool:
        """Whether `run` gives an array to keep."""
        return False

    @property
    @abstractmethod
    def seconds(self) -> float:
        """Roughly, on one core. It lets the times of steps of different sizes be compared."""

    @abstractmethod
    def run(self, held: Held, ledger: Ledger) -> tuple[Note, Array | None]: ...


# A byte that is read, converted, moved or decoded; and a multiply-add of float64, the unit of a kernel's cost.
_BYTE_SECONDS, _PRODUCT_SECONDS = 1e-9, 4e-11
# The residues of a slab, and the terms that keep the kernels' loops long.
_SLAB_BYTES, _SLAB_STEP = 12 << 20, 128


@dataclass(frozen=True)
class Surveying(Step):
    """Without a `kind`, only the digests are made."""

    window: Window
    kind: Kind | None
    by_lines: bool = True
    shifts: Array | None = None

    @property
    def name(self) -> str:
        return "survey"

    @property
    def seconds(self) -> float:
        return 8 * _BYTE_SECONDS * len(self.window.stack) * len(self.window.lines) * len(self.window.terms)

    def run(self, held: Held, ledger: Ledger) -> tuple[Note, None]:
        window, survey = self.window, None
        with ledger.stage("convert"):
            source = window.source(held)
            values = source.read(window.stack, window.lines, window.terms)
            digests = digest.line_digests(values, source.axis, window.terms.start)
            if self.kind is not None:
                axis = source.axis if self.by_lines else 3 - source.axis
                factor = self.kind.take(window.side, values, axis, private=True, shifts=self.shifts)
                survey = source.survey(factor, window.stack, window.lines, window.terms)
        return Note(Surveyed(survey, digests)), None


def slab_terms(term_bytes: Any) -> Any:
    """How many terms are converted at one time, if each takes so many bytes of residues. It serves arrays too."""
    return np.maximum(_SLAB_BYTES // term_bytes // _SLAB_STEP, 1) * _SLAB_STEP


class _SeededLanes(Lanes):
    """Seeded lanes derive their secrets from a seed, so that all workers draw the same ones and none is sent."""

    def __init__(self, moduli: tuple[int, ...], seed: int) -> None:
        super().__init__(moduli)
        self._generator = np.random.default_rng(seed)

    def secret(self, *shape: int) -> Array:
        return self.by_prime(lambda p: self._generator.integers(0, p, shape, self.dtype))


@dataclass(frozen=True)
class TileFacts:
    """What all steps of one tile share."""

    scheme: Scheme
    embedding: Embedding
    size: tuple[int, int, int]  # matrices, rows and columns
    surveys: tuple[Survey | None, Survey | None]
    seed: int

    @property
    def moduli(self) -> tuple[int, ...]:
        return tuple(np.repeat(self.embedding.moduli, self.size[0]).tolist())

    @property
    def entry_bytes(self) -> int:
        """Of one entry in all lanes."""
        return self.size[0] * len(self.embedding.moduli) * Lanes(self.embedding.primes).dtype.itemsize

    def job(self, terms: int = 1) -> Job:
        """The shapes of a job with so many terms. It has no data."""
        _, rows, columns = self.size
        return Job(self.scheme, MatrixProduct((rows, terms), (terms, columns), self.scheme), Lanes(self.moduli), ())

    def secrets(self, job: Job) -> tuple[Array | None, Array | None]:
        """U and V."""
        lanes = _SeededLanes(job.lanes.moduli, self.seed)
        return draw_u(lanes, job.operation.left.block[0]), draw_v(lanes, job.operation.right.block[1])


@dataclass(frozen=True)
class Multiplying(Step):
    """Read, convert and sketch both windows; and with a `share`, encode it and multiply.

    A window as it is stored is smaller than one share of its residues, so each worker encodes its own.
    """

    tile: TileFacts
    windows: tuple[Window, Window]
    shifts: Array | None
    share: int | None = None
    conduct: Conduct = HONEST

    @property
    def name(self) -> str:
        return "sketch" if self.share is None else "multiply"

    @property
    def leaves_data(self) -> bool:
        return self.share is not None

    @property
    def seconds(self) -> float:
        (_, rows, columns), terms = self.tile.size, len(self.windows[0].terms)
        products = 0 if self.share is None else rows * terms * columns / self.tile.scheme.fewest
        primes, lanes = self.tile.embedding.primes, self.tile.size[0] * len(self.tile.embedding.moduli)
        multiplying = _PRODUCT_SECONDS * dispatch.current().cost(primes[0]) * lanes * products
        return _BYTE_SECONDS * self.tile.entry_bytes * (rows + columns) * terms + multiplying

    def run(self, held: Held, ledger: Ledger) -> tuple[Note, Array | None]:
        job = self.tile.job(len(self.windows[0].terms))
        u, v = secrets = self.tile.secrets(job)
        sides = [self._encode(window, job, secrets[window.side], held, ledger) for window in self.windows]
        totals, sketches, shares = zip(*sides, strict=True)
        del sides
        with ledger.stage("verify"):
            probe = Freivalds(job.lanes, u, v, pair_fingerprints(job.lanes, *sketches))
            verifier = Verifier(job.scheme, job.lanes, probe)
            of_shares = tuple(_shortened(verifier.of_share(share)) for share in range(job.scheme.workers))
            of_outputs = tuple(_shortened(verifier.of_output(output)) for output in range(len(job.scheme.outputs)))
        note = Note(Expected(of_shares, of_outputs, totals))
        if self.share is None:
            return note, None
        try:
            with ledger.stage("wait"):
                result = self.conduct.tamper(Task(MatrixProduct, job.lanes.moduli, shares, (None, None)).compute())
        except Exception as error:
            return replace(note, failure=Failure.of(error)), None
        with ledger.stage("verify"):
            if flaw := malformation(result, job.result_shape):
                return replace(note, flaw=flaw), None
            if not job.lanes.holds(job.by_lane(result)):
                return replace(note, flaw=OUT_OF_RANGE), None
            result = np.ascontiguousarray(result, job.lanes.dtype)
            return replace(note, fingerprint=_shortened(probe.fingerprint(job.by_lane(result)))), result

    def _encode(
        self, window: Window, job: Job, secret: Array | None, held: Held, ledger: Ledger
    ) -> tuple[int, Array, Array | None]:
        """A window's digest, its sketch and its share."""
        side, lanes = window.side, job.lanes
        with ledger.stage("convert"):
            source = window.source(held)
            values = source.read(window.stack, window.lines, window.terms)
            total = total_of(digest.line_digests(values, source.axis, window.terms.start))
        whole_cut = job.operation.right if side else job.operation.left
        share = None if self.share is None else np.empty((len(lanes), *whole_cut.block), lanes.dtype)
        sketches = []
        for terms in self._slabs(window):
            slab = (slice(None),) * source.axis + (terms,)
            with ledger.stage("convert"):
                blocks = self._residues(side, values[slab], terms, whole_cut.grid)
            with ledger.stage("verify"):
                sketches.append(right_sketch(lanes, blocks, secret) if side else left_sketch(lanes, secret, blocks))
            if share is not None and self.share is not None:
                with ledger.stage("encode"):
                    share[slab] = Encoder(job.scheme, side, lanes, blocks.view, batch_bytes=0).share(self.share)
            del blocks
        return total, np.concatenate(sketches, 1 if side else 3), share

    def _slabs(self, window: Window) -> list[slice]:
        """Spans of the terms. Residues that are made a few at a time stay in the cache, and take no fresh memory."""
        if self.tile.scheme.inner > 1 or not window.terms:
            return [slice(None)]
        return threads.spans(len(window.terms), int(slab_terms(len(window.lines) * self.tile.entry_bytes)))

    def _residues(self, side: int, values: Array, terms: slice, grid: tuple[int, int]) -> Array:
        embedding = self.tile.embedding
        shifts = None if self.shifts is None else self.shifts[:, terms]
        factor = embedding.kind.take(side, values, 2 - side, private=True, shifts=shifts)
        return embedding.residues(factor, self.tile.surveys[side], Cut.evenly(values.shape[1:], grid))


@dataclass(frozen=True)
class Finishing(Step):
    """Decode each job of a tile, check it, add them up, and turn the sum into numbers."""

    tile: TileFacts
    jobs: tuple[tuple[Expected, tuple[Result, ...]], ...]
    chunk_shape: Shape

    @property
    def name(self) -> str:
        return "finish"

    @property
    def leaves_data(self) -> bool:
        return True

    @property
    def seconds(self) -> float:
        _, rows, columns = self.tile.size
        return 2 * _BYTE_SECONDS * (len(self.jobs) + 1) * self.tile.entry_bytes * rows * columns

    def run(self, held: Held, ledger: Ledger) -> tuple[Note, Array | None]:
        job, embedding = self.tile.job(), self.tile.embedding
        probe = Freivalds(job.lanes, *self.tile.secrets(job), np.empty(0))
        products = None
        for index, (expected, results) in enumerate(self.jobs):
            with ledger.stage("decode"):
                arrays = dict(zip(results, fetch(results), strict=True))
                # A lone result becomes the canvas and is written to, but this worker may hold it for others.
                words = {result.share: x.copy() if len(arrays) == 1 else x for result, x in arrays.items()}
                canvas = job.recover(words)
            with ledger.stage("verify"):
                if tuple(_shortened(probe.fingerprint(output)) for output in canvas.outputs) != expected.outputs:
                    found = {result: _shortened(probe.fingerprint(job.by_lane(x))) for result, x in arrays.items()}
                    spoiled = [result for result in results if found[result] != expected.shares[result.share]]
                    return Note(Spoiled(index, frozenset(spoiled))), None
            del arrays, words
            with ledger.stage("decode"):
                if products is None:
                    products = canvas.assemble()
                else:
                    job.lanes.add_to(products, canvas.assemble())
            del canvas
        assert products is not None
        with ledger.stage("convert"):
            restored = embedding.restore(products, *self.tile.surveys)
            values = np.ascontiguousarray(restored.values).reshape(self.chunk_shape)
        with ledger.stage("verify"):
            total = total_of(digest.line_digests(values.reshape(self.tile.size), 2, 0))
        return Note(Finished(total, restored.error_bound)), values


@dataclass(frozen=True)
class Order:
    """A step as the function of a Dask task. Its arguments are the values of `keys`."""

    step: Step
    keys: tuple[Any, ...]
    threads: int
    scratch_budget: int
    client: tuple[str, int]

    def __call__(self, *values: Any) -> tuple[bytes, Array | None]:
        step, ledger = self.step, Ledger()
        if isinstance(step, Multiplying) and step.conduct.crashes and identity() != self.client:
            die()
        try:
            with floating.standard(), threads.limited(self.threads), scratch.limited(self.scratch_budget):
                note, data = step.run(dict(zip(self.keys, values, strict=True)), ledger)
        except Exception as error:
            note, data = Note(Failure.of(error)), None
        return cloudpickle.dumps(replace(note, times=ledger.times)), data
