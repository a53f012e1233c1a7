"""Find latency distributions by simulation.

Shares leave the master one after another. Each worker then takes a random time, results queue on
the master's link in the order that they finish, and decoding starts at the first moment that the
scheme allows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import positive_number, whole_number, worker_speeds
from ..arrays import Array, spans
from ..codes.schemes import ProductScheme, Scheme, dealt_scheme, make_scheme
from ..display.table import Table, Tabular
from ..display.words import counted, duration
from ..reedsolomon.points import MAX_POINTS

MAX_WORKERS = 10_000
MAX_TRIALS = 10_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    scheme: str
    workers: int
    threshold: int
    latencies: Array

    @property
    def mean(self) -> float:
        return float(self.latencies.mean())

    def quantile(self, fraction: float) -> float:
        """Return the latency that this fraction of the trials stayed within."""
        return float(np.quantile(self.latencies, fraction, method="inverted_cdf"))

    def miss_probability(self, deadline: float) -> float:
        return float(np.mean(self.latencies > deadline))

    @property
    def _code(self) -> str:
        of = "results from" if self.threshold > self.workers else "of"
        return f"{self.scheme}, any {self.threshold} {of} {self.workers}"

    def __str__(self) -> str:
        quantiles = f"median {self.quantile(0.5):.4g} s, 99th percentile {self.quantile(0.99):.4g} s"
        return f"{self._code}: mean {self.mean:.4g} s, {quantiles}"

    def _table(self) -> Table:
        title = f"{self._code}: {counted(len(self.latencies), 'trial')}"
        latencies = [self.mean, *map(self.quantile, (0.5, 0.9, 0.99, 1))]
        return Table(title, [list(map(duration, latencies))], ["mean", "median", "90%", "99%", "longest"])


def _kth_smallest(times: Array, k: int, axis: int) -> Array:
    return np.partition(times, k - 1, axis).take([k - 1], axis)


def _decodable_at(scheme: Scheme, arrivals: Array) -> Array:
    if isinstance(scheme, ProductScheme):
        # A cell is known when it arrives, or when enough of its row or of its column is known.
        known = arrivals.reshape(-1, scheme.side, scheme.side)
        while True:
            sooner = np.minimum(known, _kth_smallest(known, scheme.m, 1))
            sooner = np.minimum(sooner, _kth_smallest(sooner, scheme.n, 2))
            if np.array_equal(sooner, known):
                return np.asarray(known.max(axis=(1, 2)))
            known = sooner
    # Dependent random combinations are too rare, in a large field, to count.
    groups = [(group.members, group.k) for group in scheme.groups] or [(range(scheme.shares), scheme.min_results)]
    ready = [_kth_smallest(arrivals[:, who.start :: who.step], k, 1) for who, k in groups]
    return np.asarray(np.hstack(ready).max(axis=1))


def _through_one_link(finishes: Array, each: float) -> Array:
    """Return when results arrive, if each takes the link for `each` seconds and they are served as they finish."""
    order = np.argsort(finishes, axis=1)
    turns = np.arange(finishes.shape[1]) * each
    served = np.maximum.accumulate(np.take_along_axis(finishes, order, 1) - turns, axis=1) + turns + each
    arrivals = np.empty_like(finishes)
    np.put_along_axis(arrivals, order, served, 1)
    return arrivals


def _dealt_finishes(layout: Scheme, draw: Callable[[], Array], speeds: Array, trials: int, sending: float) -> Array:
    """Return when each share is finished, if a worker asks for the next one as it begins the last."""
    asks, free = np.zeros((2, trials, layout.workers))
    link, finishes, trial = np.zeros(trials), np.empty((trials, layout.shares)), np.arange(trials)
    for share in range(layout.shares):
        # Of those that ask at once, one with nothing to do goes first.
        worker = np.lexsort((free, asks))[:, 0]
        link = np.maximum(link, asks[trial, worker]) + sending
        asks[trial, worker] = start = np.maximum(link, free[trial, worker])
        finishes[:, share] = free[trial, worker] = start + draw() / speeds[worker]
    return finishes


def simulate(
    split: tuple[int, int],
    workers: int,
    *,
    scheme: str = "polynomial",
    shift: float = 1.0,
    tail: float = 0.25,
    times: ArrayLike | None = None,
    share_bytes: float = 0,
    result_bytes: float = 0,
    bandwidth: float = math.inf,
    decode_seconds: float = 0,
    speeds: Iterable[float] | None = None,
    trials: int = 10_000,
    seed: int = 0,
) -> Simulation:
    """Simulate a scheme's latency over many trials.

    Args:
        split: The numbers (m, n) of row blocks of a and of column blocks of b.
        workers: The number of workers. If the polynomial or random code needs more, they are dealt several shares.
        scheme: "polynomial", "uncoded", "replication", "mds", "product" or "random".
        shift: A worker takes this many seconds, plus an exponential delay.
        tail: The mean of that delay, as a fraction of `shift`.
        times: Measured seconds to draw each worker's time from instead. Infinity is a dead worker.
        share_bytes: The bytes that are sent to each worker.
        result_bytes: The bytes that each worker sends back.
        bandwidth: The bytes a second of the master's link.
        decode_seconds: The time that decoding takes, in the schemes that decode.
        speeds: Each worker's time is divided by its one of these.
        trials: The number of trials.
        seed: The same seed gives the same trials.

    Returns:
        A simulation with every trial's `latencies`, and their `mean`, `quantile` and `miss_probability`.

    Raises:
        ValueError, TypeError: An argument is not valid, or the workers are too few for the split.

    Examples:
        >>> coded, plain = (rs.simulate((4, 4), 20, scheme=name) for name in ("polynomial", "uncoded"))
        >>> coded.quantile(0.99) < plain.quantile(0.99)
        True
    """
    workers, trials = whole_number("workers", workers, least=1), whole_number("trials", trials, least=1)
    if workers > MAX_WORKERS or trials > MAX_TRIALS:
        raise ValueError(f"the limits are {MAX_WORKERS} workers and {MAX_TRIALS} trials; got {workers} and {trials}")
    layout = make_scheme(scheme, split, None)
    is_dealt = workers < layout.min_results <= MAX_POINTS and layout.has_cheap_spares
    layout = dealt_scheme(layout, workers) if is_dealt else make_scheme(scheme, split, workers)
    by_worker = np.array([1.0] * workers if speeds is None else worker_speeds(speeds, workers))
    amounts: dict[str, Any] = {"shift": shift, "tail": tail, "decode_seconds": decode_seconds}
    for name, amount in (amounts | {"share_bytes": share_bytes, "result_bytes": result_bytes}).items():
        positive_number(name, amount, or_zero=True)
    positive_number("bandwidth", bandwidth)
    measured = None if times is None else np.asarray(times, np.float64).ravel()
    if measured is not None and not (measured.size and (measured >= 0).all()):
        raise ValueError("times must be one or more durations in seconds, none negative; infinity is a dead worker")

    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    sending, latencies = share_bytes / bandwidth, np.empty(trials)

    def draw(*shape: int) -> Array:
        return shift * (1 + tail * rng.standard_exponential(shape)) if measured is None else rng.choice(measured, shape)

    for batch in spans(trials, (1 << 20) // layout.shares):
        count, seats = batch.stop - batch.start, layout.workers
        if is_dealt:
            arrivals = _dealt_finishes(layout, partial(draw, count), by_worker, count, sending)
        else:
            arrivals = np.arange(1, seats + 1) * sending + draw(count, seats) / by_worker[:seats]
        if result_bytes / bandwidth:
            arrivals = _through_one_link(arrivals, result_bytes / bandwidth)
        latencies[batch] = _decodable_at(layout, arrivals)
    if any(group.k > 1 for group in layout.groups) or not layout.groups:
        latencies += decode_seconds
    return Simulation(scheme, layout.workers, layout.threshold, latencies)
