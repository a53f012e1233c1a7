import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from dask.typing import Key

from ..adversary import NO_FAULT, Fault, die
from ..arrays import Array, shape_of, spans
from ..codes import freivalds
from ..codes.encoding import SIDES, Side, Sketch
from ..codes.job import Job
from ..codes.matrix_product import MatrixProduct
from ..codes.scheduler import AttemptOutcome
from ..engine import steps
from ..engine.regions import Region
from ..engine.statistics import Statistics
from ..engine.steps import Section, TileSum, WindowsOfBoth, WindowValues
from ..engine.surveying import survey_window, window_digest
from ..field.elementwise import narrowest
from ..field.kernels import costs, dispatch
from ..field.lanes import Lanes
from ..numbers.embedding import Kind
from ..operands import digest
from ..runtime import floating, scratch, threads
from ..transports.dask_internals import fetch_from_workers
from ..transports.dask_tasks import process_identity
from ..transports.task import WorkerTask
from .claims import (
    CheckFailed,
    Fingerprints,
    Raised,
    RemoteResult,
    StepReport,
    TileDigest,
    TooManyUndecided,
    WindowSurvey,
)
from .graphs import FutureValues, GraphWindow

# A byte is read, converted, moved or decoded in about this time; and so is a multiply-add of float64 done.
_BYTE_SECONDS, _PRODUCT_SECONDS = 1e-9, 4e-11
_STEP_SECONDS = 0.02  # Dask adds about this much to any step.
# A window is converted about this many bytes of residues at a time, in multiples of terms that keep the loops long.
_BATCH_BYTES, _BATCH_STEP = 12 << 20, 128


@dataclass(frozen=True)
class Step(ABC):
    name, leaves_data = "", False  # Steps of one name are timed against each other.
    windows: Sequence[GraphWindow]

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(key for window in self.windows for key in window.keys))

    @property
    def seconds(self) -> float:
        """Estimate the step's time on one core, so that the times of steps of different sizes can be compared."""
        return _STEP_SECONDS + 8 * _BYTE_SECONDS * sum(math.prod(map(len, x.window)) for x in self.windows)

    @abstractmethod
    def run(self, future_values: FutureValues, statistics: Statistics) -> tuple[StepReport, Array | None]:
        """Do the step, and return its report and any array to keep."""


@dataclass(frozen=True)
class SurveyStep(Step):
    """This step surveys a window. Without a `kind`, it only makes the digests."""

    name = "survey"
    kind: Kind | None
    by_term: bool
    shifts: Array | None

    def run(self, future_values: FutureValues, statistics: Statistics) -> tuple[StepReport, None]:
        statistics.enter("convert")
        values, digests = (a := self.windows[0]).read(future_values)
        survey = survey_window(a.spec, self.kind, a.window, values, self.by_term, self.shifts) if self.kind else None
        return StepReport(WindowSurvey(survey, digests)), None


def terms_at_once(term_bytes: Any) -> Any:
    """Return how many terms are converted at one time, if each takes so many bytes of residues. Arrays work too."""
    return np.maximum(_BATCH_BYTES // term_bytes // _BATCH_STEP, 1) * _BATCH_STEP


class _SeededLanes(Lanes):
    """Seeded lanes derive their challenges from a seed, so that all workers draw the same ones and none is sent."""

    def __init__(self, moduli: tuple[int, ...], seed: int) -> None:
        super().__init__(moduli)
        self._generator = np.random.default_rng(seed)

    def random(self, *shape: int) -> Array:
        return self.by_prime(lambda p: self._generator.integers(0, p, shape, self.dtype))


def _hashed(fingerprint: Array) -> bytes:
    """Shorten a fingerprint, since a small matrix is its own fingerprint, and a stack may have millions."""
    return hashlib.sha256(np.ascontiguousarray(fingerprint, np.uint64).data).digest()[:16]


@dataclass(frozen=True)
class TileStep(Step):
    """A tile's steps share its section, and the seed of the challenges of its check."""

    section: Section
    tile: Region
    seed: int

    @property
    def _entry_bytes(self) -> int:
        embedding = self.section.embedding
        return len(self.tile.stack) * len(embedding.moduli) * narrowest(max(embedding.primes)).itemsize

    def _challenges(self, job: Job) -> tuple[Array | None, Array | None]:
        lanes, operation = _SeededLanes(job.lanes.moduli, self.seed), job.operation
        u = freivalds.draw_challenge(lanes, 0, operation.left.block[0])
        return u, freivalds.draw_challenge(lanes, 1, operation.right.block[1])


@dataclass(frozen=True)
class SketchStep(TileStep):
    """This step reads, converts and sketches a job's windows. With a `share`, it also encodes that and multiplies.

    A window as it is stored is smaller than one share of its residues, so each worker encodes its own.
    """

    name = "sketch"
    share: int | None = None
    fault: Fault = NO_FAULT

    @property
    def seconds(self) -> float:
        (stack, rows, columns), terms = map(len, self.tile), len(self.windows[0].window.terms)
        embedding, scheme = self.section.embedding, self.section.problem.scheme
        products = 0 if self.share is None else stack * rows * terms * columns / scheme.min_results
        cost = costs.product_cost(dispatch.current().name, embedding.primes[0])
        product_seconds = _PRODUCT_SECONDS * cost * len(embedding.moduli)
        return _STEP_SECONDS + _BYTE_SECONDS * self._entry_bytes * (rows + columns) * terms + product_seconds * products

    def job(self) -> Job:
        """Return the job of which this step computes a share. It has no encoders."""
        return steps.make_job(self.section, self.tile, self.windows[0].window.terms)

    def run(self, future_values: FutureValues, statistics: Statistics) -> tuple[StepReport, Array | None]:
        challenges = self._challenges(job := self.job())
        sides = (self._encode(side, job, challenges[side], future_values, statistics) for side in SIDES)
        digests, sketches, shares = zip(*sides, strict=True)
        statistics.enter("verify")
        verifier = freivalds.make_verifier(job.scheme, job.lanes, *sketches)
        of_shares = tuple(_hashed(verifier.of_share(share)) for share in range(job.scheme.shares))
        of_outputs = tuple(_hashed(verifier.of_output(output)) for output in range(len(job.scheme.outputs)))
        claim = Fingerprints(of_shares, of_outputs, digests)
        if self.share is None:
            return StepReport(claim), None
        try:
            statistics.enter("wait")
            task = WorkerTask(MatrixProduct, job.lanes.moduli, shares, (None, None))
            task.show_to(self.fault)
            sent = self.fault.tamper(task.compute())
        except Exception as error:
            return StepReport(claim, outcome=AttemptOutcome("dead", Raised.of(error).text)), None
        statistics.enter("verify")
        result, flaw = job.as_residues(sent)
        if result is None or flaw is not None:
            return StepReport(claim, outcome=AttemptOutcome("wrong", flaw or "")), None
        return StepReport(claim, _hashed(verifier.fingerprint(job.by_lane(result)))), result

    def _encode(
        self, side: Side, job: Job, challenge: Array | None, future_values: FutureValues, statistics: Statistics
    ) -> tuple[int, Sketch, Array | None]:
        spec, window = self.windows[side].spec, self.windows[side].window
        statistics.enter("convert")
        values, digests = self.windows[side].read(future_values)
        partition = job.operation.right if side else job.operation.left
        share = None if self.share is None else np.empty((len(job.lanes), *partition.block), job.lanes.dtype)
        sketches = []
        # Residues that are made a few terms at a time stay in cache, and take no new pages.
        is_whole = self.section.problem.scheme.inner > 1 or not window.terms
        step = 0 if is_whole else int(terms_at_once(len(window.lines) * self._entry_bytes))
        for terms in [slice(None)] if is_whole else spans(len(window.terms), step):
            batch, index = window._replace(terms=window.terms[terms]), (slice(None),) * spec.axis + (terms,)
            statistics.enter("convert")
            get_factor = partial(steps.as_factor, self.section, side, batch, values[index])
            encoder = steps.encode(self.section, side, batch, get_factor)
            blocks = encoder.blocks
            statistics.enter("verify")
            sketches.append(freivalds.sketch_blocks(job.lanes, side, blocks, challenge))
            if share is not None and self.share is not None:
                statistics.enter("encode")
                share[index] = encoder.share(self.share)
            del encoder, blocks, get_factor
        return window_digest(digests), Sketch(challenge, np.concatenate(sketches, freivalds.TERM_AXES[side])), share


class MultiplyStep(SketchStep):
    name, leaves_data = "multiply", True


class SolvedJob(NamedTuple):
    fingerprints: Fingerprints
    results: tuple[RemoteResult, ...]
    #: The job's windows are there only if undecided entries may have to be computed from them.
    windows: Sequence[GraphWindow]


@dataclass(frozen=True)
class FinishStep(TileStep):
    name, leaves_data = "finish", True
    jobs: tuple[SolvedJob, ...]

    @property
    def seconds(self) -> float:
        _, rows, columns = map(len, self.tile)
        return super().seconds + _BYTE_SECONDS * 2 * (len(self.jobs) + 1) * self._entry_bytes * rows * columns

    def run(self, future_values: FutureValues, statistics: Statistics) -> tuple[StepReport, Array | None]:
        job, tile_sum = steps.make_job(self.section, self.tile, range(1)), TileSum(self.section, self.tile)
        fingerprint = partial(freivalds.fingerprint, job.lanes, *self._challenges(job))
        for index, (expected, results, _) in enumerate(self.jobs):
            statistics.enter("decode")
            arrays = fetch_from_workers([(result.address, result.key) for result in results])
            # A lone result becomes the output and is written to, but this worker may hold it for others.
            words = [arrays[0].copy()] if len(arrays) == 1 else arrays
            buffer = job.recover({result.share: word for result, word in zip(results, words, strict=True)})
            statistics.enter("verify")
            if tuple(_hashed(fingerprint(output)) for output in buffer.outputs) != expected.outputs:
                found = [_hashed(fingerprint(job.by_lane(array))) for array in arrays]
                wrong = [x for x, its in zip(results, found, strict=True) if its != expected.shares[x.share]]
                return StepReport(CheckFailed(index, frozenset(wrong))), None
            del arrays, words
            statistics.enter("decode")
            tile_sum.add(buffer.assemble(), expected.digests)
            del buffer

        statistics.enter("convert")
        restored = tile_sum.restore()
        while restored.undecided is not None:
            if not restored.undecided.are_worth_computing:
                return StepReport(TooManyUndecided()), None
            windows = (_read_both(job.windows, future_values) for job in self.jobs)
            steps.compute_undecided(self.section, self.tile, restored, windows)
        values = np.ascontiguousarray(restored.values)
        statistics.enter("verify")
        claim = TileDigest(window_digest(digest.line_digests(values, 2, 0)), restored.error_bound)
        (place,) = self.section.problem.result.own_windows(self.tile)
        return StepReport(claim), values.reshape(shape_of(place))


def _read_both(windows: Sequence[GraphWindow], future_values: FutureValues) -> WindowsOfBoth:
    (a, a_digests), (b, b_digests) = (window.read(future_values) for window in windows)
    return WindowValues(a, window_digest(a_digests)), WindowValues(b, window_digest(b_digests))


def run_step(step: Step, thread_count: int, budget: int, client: object, *values: Any) -> tuple[bytes, Array | None]:
    """Run a step as a Dask task, within a `budget` for scratch. The `values` are those of the step's `keys`."""
    statistics = Statistics()
    if isinstance(step, MultiplyStep) and step.fault.crashes and process_identity() != client:
        die()
    try:
        with floating.default_environment(), threads.limited(thread_count), scratch.limited(budget):
            report, data = step.run(dict(zip(step.keys, values, strict=True)), statistics)
    except Exception as error:
        report, data = StepReport(Raised.of(error)), None
    statistics.enter(None)
    return cloudpickle.dumps(replace(report, times=statistics.times)), data
