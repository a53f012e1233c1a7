from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..arguments import byte_count, flag, positive_number, whole_number, worker_speeds
from ..codes.schemes.exponents import least_thresholds
from ..codes.secrecy import NO_SECRECY, Secrecy
from ..display.table import Table, Tabular
from ..display.words import counted, duration, hidden_from, size
from ..field.kernels.devices import Device
from ..reedsolomon.points import MAX_POINTS
from .model import (
    BANDWIDTH,
    FLOAT_ENTRY_BYTES,
    TAIL,
    CostModel,
    best_dealt_split,
    default_spare,
    entry_bytes,
    least_lanes,
    ranked_splits,
    splits_up_to,
)

# Even an empty product takes NumPy this long.
_LEAST_SECONDS = 1e-6


@dataclass(frozen=True, repr=False)
class Plan(Tabular):
    """A plan is a configuration of the polynomial code, with estimates from a rough model."""

    split: tuple[int, int]
    workers: int
    threshold: int
    stragglers: int
    liars: int
    bytes_per_worker: int
    bytes_sent: int
    bytes_received: int
    expected_seconds: float
    uncoded_seconds: float
    alone_seconds: float
    masters: int = 1
    #: Each master takes this much CPU time for the coded job.
    master_seconds: float = 0.0
    secret: str | None = None
    colluders: int = 0

    @property
    def spares_master(self) -> bool:
        """Tell whether handing the product out should take the master less CPU time than computing it alone."""
        return self.master_seconds < self.alone_seconds

    @property
    def pays(self) -> bool:
        """Tell whether the coded job should beat a single machine, and without a secret the uncoded job too."""
        return self.expected_seconds < min(math.inf if self.secret else self.uncoded_seconds, self.alone_seconds)

    @property
    def verdict(self) -> str:
        """Return sentences that say whether coding should be sooner, and whether it should spare the master."""
        relief = "is spared" if self.spares_master else "is not spared"
        ratio = self.master_seconds / self.alone_seconds
        times = f"{ratio:.2g}" if ratio < 10 else f"{ratio:,.0f}"
        master = f"The master {relief}: it works {times} times as long as alone."
        if self.pays:
            rivals = "one machine" if self.secret else "both the uncoded job and one machine"
            return f"Coding pays: it should beat {rivals}. {master}"
        if self.secret or self.alone_seconds <= self.uncoded_seconds:
            return f"Coding will not pay in time: one machine alone should be faster. {master}"
        advice = "With retries, uncoded jobs survive faults too."
        return f"Coding will not pay in time: the uncoded job should be faster. {advice} {master}"

    def to_dict(self) -> dict[str, Any]:
        verdicts = {"pays": self.pays, "spares_master": self.spares_master, "verdict": self.verdict}
        return asdict(self) | {"split": list(self.split)} | verdicts

    def _table(self) -> Table:
        code = f"split {self.split[0]} x {self.split[1]}: any {self.threshold} of {self.workers} workers"
        room = f"with room for {self.stragglers} straggling and {self.liars} lying"
        if self.threshold > self.workers:
            code = f"split {self.split[0]} x {self.split[1]}: any {self.threshold} results"
            room = f"dealt to {counted(self.workers, 'worker')} while one honest one lives"
        coded, uncoded, alone = map(duration, (self.expected_seconds, self.uncoded_seconds, self.alone_seconds))
        each = f", shared among {self.masters} masters" if self.masters > 1 else ""
        rows = [
            ("memory", f"{size(self.bytes_per_worker)} on each worker"),
            ("traffic", f"{size(self.bytes_sent)} sent, {size(self.bytes_received)} received{each}"),
            ("time", f"{coded} coded, {uncoded} uncoded, {alone} on one machine"),
            ("master", f"{duration(self.master_seconds)} of CPU time"),
            ("verdict", self.verdict),
        ]
        if self.secret:
            rows.insert(0, ("hidden", hidden_from(self.secret, self.colluders)))
        return Table(f"{code}, {room}", rows)


def _lengths(shape: int | Sequence[int]) -> list[int]:
    """Return the lengths in a shape. As in NumPy, a single number is the length of a vector."""
    lengths = shape if isinstance(shape, Iterable) else [shape]
    return [whole_number("each part of a shape", length, least=0) for length in lengths]


def _dimensions(a_shape: int | Sequence[int], b_shape: int | Sequence[int]) -> tuple[int, int, int]:
    if any(getattr(shape, "ndim", 1) > 1 for shape in (a_shape, b_shape)):
        raise TypeError("plan takes the operands' shapes, not the operands; pass a.shape and b.shape")
    a, b = _lengths(a_shape), _lengths(b_shape)
    if not (1 <= len(a) <= 2 and 1 <= len(b) <= 2 and a[-1] == b[0]):
        raise ValueError(f"matrices of shapes {tuple(a)} and {tuple(b)} have no product")
    return math.prod(a[:-1]), b[0], math.prod(b[1:])


def _entry_bytes(modulus: int | None, dtype: np.dtype[Any] | None, terms: int) -> int:
    if dtype is not None and dtype.kind not in "biu" and dtype.char not in FLOAT_ENTRY_BYTES:
        raise TypeError(f"dtype must hold integers, or real or complex floats of at most 64 bits, not {dtype}")
    if modulus is not None and dtype is not None and dtype.kind in "fc":
        raise TypeError(f"arithmetic with a modulus needs integers, not dtype={dtype}")
    return entry_bytes(None if modulus is None else whole_number("modulus", modulus, least=2), dtype, terms)


def _alone_seconds(model: CostModel, dtype: np.dtype[Any] | None) -> float:
    """Return one core's time: NumPy's for floats, and for integers a worker's, or float64's if exact and faster."""
    if dtype is not None and dtype.kind in "fc":
        return max(model.numpy_seconds(dtype), _LEAST_SECONDS)
    seconds = float(replace(model, is_on_gpus=False).worker_seconds(1, 1))
    # A product of at most 48 bits is exact in float64.
    if dtype is not None and dtype.itemsize <= 2 and model.entry_bytes <= 6 and model.rate is None:
        return max(min(seconds, model.numpy_seconds(np.dtype(np.float64))), _LEAST_SECONDS)
    return seconds


def plan(
    a_shape: int | Sequence[int],
    b_shape: int | Sequence[int],
    workers: int,
    *,
    stragglers: int | None = None,
    liars: int | None = None,
    memory: float | str | None = None,
    modulus: int | None = None,
    verify: bool = True,
    rate: float | None = None,
    bandwidth: float = BANDWIDTH,
    tail: float = TAIL,
    slowdown: float = 2.0,
    masters: int = 1,
    dtype: DTypeLike | None = None,
    stored: bool = False,
    remote: bool = False,
    device: str = "cpu",
    secret: str | None = None,
    colluders: int | None = None,
    speeds: Iterable[float] | None = None,
) -> Plan:
    """Choose the fastest split of a product that survives some stragglers and liars, by a rough model.

    Args:
        a_shape: The shape of a, which is a matrix or a vector.
        b_shape: The shape of b.
        workers: The number of workers.
        stragglers: How many slow workers to survive. The default is a sixth of the workers, and at least one.
        liars: How many wrong workers to survive, with the same default.
        memory: The most that a worker may use for its shares and its result, in bytes or as in "2GB".
        modulus: The product's modulus, which decides the bytes of an entry. Without it or `dtype` they are 8.
        verify: Whether results are checked against the inputs. If not, each liar takes two spare workers.
        rate: A worker's multiply-adds a second.
        bandwidth: Each link's bytes a second.
        tail: A worker's mean delay, as a fraction of its nominal time.
        slowdown: A straggler takes this many times as long, and the uncoded job must wait for it.
        masters: The number of masters. Each holds an equal part of the operands, and has a link of its own.
        dtype: The operands' type. Floats are taken to be normal data, and one machine alone then uses NumPy's product.
        stored: Whether `a` is stored on the workers, so that the plan is for one product with it.
        remote: Whether the workers are those of a `RemoteCluster`, whose encryption costs the master more.
        device: "cuda" if the workers multiply on GPUs. One machine alone still has one core.
        secret: "a", "b" or "both", as for `matmul`. The uncoded job hides nothing, so the verdict then leaves it out.
        colluders: How many workers together must learn nothing of a secret. The default is 1.
        speeds: Each worker's speed, as a multiple of `rate`. With these, the split may need more results than there
            are workers, which are then dealt shares as they are free.

    Returns:
        A plan with the `split`, its bytes and seconds, and a `verdict` on whether coding pays and spares the master.

    Raises:
        ValueError, TypeError: An argument is not valid, or no split fits the workers and the memory.

    Examples:
        >>> rs.plan((4000, 4000), (4000, 4000), workers=17, stragglers=1, liars=0, modulus=65537).split
        (4, 4)
    """
    workers = whole_number("workers", workers, least=1)
    if workers > MAX_POINTS:
        raise ValueError(f"a job has at most {MAX_POINTS} workers, not {workers}")
    liar_cost = 1 if verify else 2  # By the code alone, each liar takes two spare results.
    secrecy = Secrecy.checked(secret, colluders)
    fewest = int(least_thresholds(m=1, n=1, inner=1, is_convolution=False, secrecy=secrecy))
    room = workers - fewest - (0 if liars is None else liar_cost * whole_number("liars", liars, least=0))
    stragglers = max(min(default_spare(workers), room), 0) if stragglers is None else stragglers
    room = workers - fewest - whole_number("stragglers", stragglers, least=0)
    liars = max(min(default_spare(workers), room // liar_cost), 0) if liars is None else liars
    spare = stragglers + liar_cost * liars
    if spare + fewest > workers:
        demands = f"{stragglers} stragglers and {liars} liars" + (f", with {secrecy.as_keywords}," if secret else "")
        raise ValueError(f"{demands} take at least {spare + fewest} workers, not {workers}")
    dimensions, number_type = _dimensions(a_shape, b_shape), None if dtype is None else np.dtype(dtype)
    model = CostModel(
        *dimensions,
        entry_bytes=_entry_bytes(modulus, number_type, dimensions[1]),
        rate=None if rate is None else positive_number("rate", rate),
        bandwidth=positive_number("bandwidth", bandwidth),
        tail=positive_number("tail", tail, or_zero=True),
        masters=whole_number("masters", masters, least=1),
        is_stored=flag("stored", stored),
        is_remote=flag("remote", remote),
        is_on_gpus=Device.parse(device).is_gpu,
        secrecy=secrecy,
        speeds=() if speeds is None else tuple(sorted(worker_speeds(speeds, workers), reverse=True)),
        lanes=least_lanes(number_type),
    )
    room_for_shares = None if memory in (None, math.inf) else byte_count("memory", memory)
    splits = ranked_splits(model, workers, spare, room_for_shares)
    may_deal = model.speeds and verify and not secret and model.masters == 1
    dealt = best_dealt_split(model, workers, modulus, room_for_shares) if may_deal else None
    if not splits and not dealt:
        least = model.worker_bytes(*np.transpose(ranked_splits(model, workers, spare))).min()
        raise ValueError(
            f"with {spare} of {workers} workers spare, each needs at least {least:,.0f} bytes, but memory={memory}; "
            "add workers or memory, or for a long inner dimension use matmul's inner="
        )
    plain_m, plain_n = splits_up_to(workers)
    plain = plain_m * plain_n
    straggler_time = positive_number("slowdown", slowdown) * (1 + model.tail) if stragglers else 0
    uncoded = replace(model, secrecy=NO_SECRECY).seconds(plain_m, plain_n, plain, plain, plain, slowest=straggler_time)
    extra, seconds = 0 if verify else liars, {}
    for m, n in splits[:1]:
        seconds[m, n] = model.seconds(m, n, workers, model.threshold(m, n) + extra, workers - stragglers - liars)
    if dealt:
        # As with one share each, it is the slowest that lie and straggle.
        honest, sound = workers - liars, workers - liars - stragglers
        left = *model.speeds[:sound], *(speed / slowdown for speed in model.speeds[sound:honest])
        seconds[dealt] = replace(model, speeds=left).dealt_seconds(*dealt, workers)
    m, n = min(seconds, key=seconds.__getitem__)
    threshold, is_dealt = int(model.threshold(m, n)), (m, n) == dealt
    needed = threshold + extra
    master = model.dealt_master_seconds(m, n, workers) if is_dealt else model.master_seconds(m, n, workers, needed)
    return Plan(
        (m, n),
        workers,
        threshold,
        stragglers,
        liars,
        bytes_per_worker=int(model.dealt_worker_bytes(m, n, workers) if is_dealt else model.worker_bytes(m, n)),
        bytes_sent=int(model.dealt_bytes(m, n, workers) if is_dealt else workers * model.sent_bytes(m, n)),
        bytes_received=int(needed * model.result_bytes(m, n)),
        expected_seconds=float(seconds[m, n]),
        uncoded_seconds=float(uncoded.min()),
        alone_seconds=_alone_seconds(model, number_type),
        masters=model.masters,
        master_seconds=float(master),
        secret=secrecy.secret,
        colluders=secrecy.colluders,
    )
