"""A rough model of a job's cost, and the split that it favours.

Each master sends its fragments of the shares one after another down its own link, and receives its
bands of the results the same way. A worker's link is as fast as a master's. A worker takes its
nominal time plus an exponential delay, whose mean is `tail` times that.

The constants are fitted to benchmarks/handing_out.py, unless their comments say otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..caching import cached
from ..codes.dealing import jobs_per_step
from ..codes.schemes import SHARES_IN_HAND, PolynomialScheme, Scheme
from ..codes.schemes.exponents import least_thresholds
from ..codes.secrecy import NO_SECRECY, Secrecy
from ..field.kernels.costs import GPU_KERNEL

# In a second, a worker does about this many multiply-adds for each byte of an entry, or reads this many bytes.
BYTE_RATE, MEMORY_RATE = 7.5e10, 1.2e10
# A GPU worker does this many multiply-adds a second for each byte of an entry, and reads this many bytes. These are not
# fitted: they are half of a GH200's published rate for int8, which allows for two digits, and an H100's bandwidth.
GPU_BYTE_RATE, GPU_MEMORY_RATE = 4e14, 3e12
# It copies this many bytes a second to or from its card, which is what one core copies, and takes this long for a task.
GPU_TRANSFER_RATE, GPU_TASK_SECONDS = 1e10, 3e-4
# A master encodes, sends or receives this many bytes a second, or with gRPC and TLS fewer.
MASTER_RATE, REMOTE_MASTER_RATE = 4e9, 8e8
# A master takes this long for a call, and for each worker or remote worker.
CALL_SECONDS, WORKER_SECONDS, REMOTE_WORKER_SECONDS = 4.5e-4, 1.5e-4, 6e-4
# Converting and checking an entry takes this long, and this much more for each byte of its residues.
ENTRY_SECONDS, ENTRY_BYTE_SECONDS = 3e-9, 5.5e-10
# The check of a stored operand's product takes this long for each block of a, and each byte of one of its rows.
SKETCH_SECONDS = 4.5e-9
# In a second, NumPy does this many multiply-adds for each byte of a float, or reads this many bytes.
NUMPY_BYTE_RATE, NUMPY_MEMORY_RATE = 1.7e11, 3.6e10
BANDWIDTH = 1.25e9  # This is 10 Gbit/s.
TAIL = 0.25
# The masters of a call spend this long agreeing, for each master past the first. It is fitted to benchmarks/masters.py,
# whose hosts share two cores, so a real cluster should need less.
AGREEMENT_SECONDS = 0.035


# The exact product of normal data takes about this many bytes for each entry. Complex numbers take three lanes a prime.
FLOAT_ENTRY_BYTES = {"e": 9, "f": 13, "d": 21, "F": 39, "D": 63}

# A master's work on dealt shares overlaps with the workers'. This much of it counts anyway, since they may share cores.
_CROWDING = 0.5
# A call deals by itself only if that should take at most this fraction of the time.
_DEALING_MARGIN = 0.9
# Near the end of a step, a worker joins about so many jobs that others have begun.
_JOINED_JOBS = 1.5
# A worker packs both sides anew for each share, which takes as long as so many more rows, or columns. Columns also
# leave half a panel of the kernel empty, and a product whose columns were padded must be copied.
_PACKING_ROWS, _PACKING_COLUMNS = 32, 64
# A prime must exceed the number of shares. Above this many, there are still the 23 of 8 bits that float64 takes.
_MOST_DEALT_SHARES = 128
# Two jobs in flight hold about this many windows' worth of residues: their blocks, tasks, results and products.
_WINDOWS_IN_FLIGHT = 12


def entry_bytes(modulus: int | None, dtype: np.dtype[Any] | None, terms: int) -> int:
    """Estimate the bytes of an entry's residues. Integers take twice their type's bits, or without one 8 bytes."""
    if modulus is not None:
        return 1 << (-(-(modulus - 1).bit_length() // 8) - 1).bit_length()
    if dtype is None or dtype.kind not in "biu":
        return FLOAT_ENTRY_BYTES.get(dtype.char if dtype else "", 8)
    return -(-(2 * (1 if dtype.kind == "b" else 8 * dtype.itemsize) + terms.bit_length()) // 8)


def least_lanes(dtype: np.dtype[Any] | None) -> int:
    """Return how many lanes most data takes on any kernel. Integers may be far smaller than their type allows."""
    return FLOAT_ENTRY_BYTES.get(dtype.char if dtype else "", 2) // 2


def default_spare(workers: int) -> int:
    return max(workers // 6, 1)


def expected_order_statistic(k: Any, n: Any) -> Any:
    """Return the mean of the k-th smallest of n unit exponentials, which is H(n) - H(n - k)."""
    harmonic = np.concatenate([[0], np.cumsum(1 / np.arange(1, np.max(n) + 1))])
    return harmonic[n] - harmonic[n - k]


@dataclass(frozen=True)
class CostModel:
    """A cost model is for the product of a rows x terms and a terms x columns matrix. Splits may be arrays."""

    rows: int
    terms: int
    columns: int
    inner: int = 1
    entry_bytes: int = 8
    rate: float | None = None  # A worker does this many multiply-adds a second.
    bandwidth: float = BANDWIDTH
    tail: float = TAIL
    masters: int = 1
    #: The workers have their shares of a already, so a job neither reads nor sends it.
    is_stored: bool = False
    is_remote: bool = False
    is_on_gpus: bool = False
    secrecy: Secrecy = NO_SECRECY
    #: Each worker is so many times as fast as the rates say, the fastest first. Without these, all are as they say.
    speeds: tuple[float, ...] = ()
    #: Other jobs follow this one, and their shares keep the workers busy while it ends.
    is_overlapped: bool = False
    #: The product can be counted on to have so many lanes, which may be dealt apart.
    lanes: int = 1

    def for_one_tile(self, memory: int | None, most_entries: float) -> CostModel:
        """Return the model of roughly the largest job that a budget allows, with at most so many entries."""
        window = (memory or math.inf) / (_WINDOWS_IN_FLIGHT * self.entry_bytes)
        side = math.sqrt(min(window, most_entries))
        rows, columns = (math.ceil(min(length, side)) for length in (self.rows, self.columns))
        terms = math.ceil(min(self.terms, window / max(rows, columns, 1)))
        is_cut = (rows, terms, columns) != (self.rows, self.terms, self.columns)
        return replace(self, rows=rows, terms=terms, columns=columns, is_overlapped=is_cut and self.is_remote)

    def on_gpus(self, kernels: Sequence[str], workers: int) -> CostModel:
        on_cpus = sum(name != GPU_KERNEL for name in kernels)
        speeds = (1,) * (workers - on_cpus) + (BYTE_RATE / GPU_BYTE_RATE,) * on_cpus
        return replace(self, is_on_gpus=True, speeds=speeds)

    def threshold(self, m: Any, n: Any, is_convolution: bool = False) -> Any:
        return least_thresholds(m, n, self.inner, is_convolution, self.secrecy)

    def _block(self, m: Any, n: Any) -> tuple[Any, float, Any]:
        rows, terms, columns = max(self.rows, 1), max(self.terms, 1), max(self.columns, 1)
        return np.ceil(rows / m), np.ceil(terms / self.inner), np.ceil(columns / n)

    def share_bytes(self, m: Any, n: Any) -> Any:
        height, depth, width = self._block(m, n)
        return (height + width) * depth * self.entry_bytes

    def sent_bytes(self, m: Any, n: Any) -> Any:
        _, depth, width = self._block(m, n)
        return depth * width * self.entry_bytes if self.is_stored else self.share_bytes(m, n)

    def mask_bytes(self, m: Any, n: Any) -> Any:
        (height, depth, width), (a_masks, b_masks) = self._block(m, n), self.secrecy.mask_counts
        return ((0 if self.is_stored else a_masks * height) + b_masks * width) * depth * self.entry_bytes

    def result_bytes(self, m: Any, n: Any) -> Any:
        height, _, width = self._block(m, n)
        return height * width * self.entry_bytes

    def worker_bytes(self, m: Any, n: Any) -> Any:
        return self.share_bytes(m, n) + self.result_bytes(m, n)

    def dealt_worker_bytes(self, m: Any, n: Any, workers: int) -> Any:
        """Return the bytes of the fastest worker's shares in hand and its result, and of its part of a stored a."""
        height, depth, width = self._block(m, n)
        part = self.speeds[0] / sum(self.speeds) if self.speeds else 1 / workers
        of_a = SHARES_IN_HAND + self.is_stored * np.ceil(part * self.threshold(m, n))
        a_shares, b_shares = np.where(m * self.inner == 1, 1, of_a), np.where(n * self.inner == 1, 1, SHARES_IN_HAND)
        return (a_shares * height + b_shares * width) * depth * self.entry_bytes + self.result_bytes(m, n)

    def worker_seconds(self, m: Any, n: Any) -> Any:
        height, depth, width = self._block(m, n)
        if self.rate is not None:
            return height * depth * width / self.rate
        work = height * depth * width * self.entry_bytes
        if self.is_on_gpus:
            on_card = work / GPU_BYTE_RATE + self.share_bytes(m, n) / GPU_MEMORY_RATE
            transfers = (self.sent_bytes(m, n) + self.result_bytes(m, n)) / GPU_TRANSFER_RATE
            return GPU_TASK_SECONDS + np.maximum(on_card, transfers)
        return work / BYTE_RATE + self.share_bytes(m, n) / MEMORY_RATE

    def tls_seconds(self, traffic: Any) -> Any:
        """Return what gRPC and TLS cost workers for so many bytes, which is as much as they cost the master."""
        return self.is_remote * traffic / REMOTE_MASTER_RATE

    def master_seconds(self, m: Any, n: Any, sent: Any, needed: Any, sent_bytes: Any = None) -> Any:
        rate, each = (REMOTE_MASTER_RATE, REMOTE_WORKER_SECONDS) if self.is_remote else (MASTER_RATE, WORKER_SECONDS)
        entries = (self.terms + self.rows) * self.columns + (0 if self.is_stored else self.rows * self.terms)
        converting = entries * (ENTRY_SECONDS + ENTRY_BYTE_SECONDS * self.entry_bytes)
        converting += self.mask_bytes(m, n) * ENTRY_BYTE_SECONDS  # Drawing a mask takes about as long as converting.
        a_masks, _ = self.secrecy.mask_counts
        sketches = self.is_stored * (m + a_masks) * self.terms * self.entry_bytes * SKETCH_SECONDS
        sent_bytes = sent * self.sent_bytes(m, n) if sent_bytes is None else sent_bytes
        traffic = sent_bytes + needed * self.result_bytes(m, n)
        return CALL_SECONDS + sent * each + sketches + (converting + traffic / rate) / self.masters

    def numpy_seconds(self, dtype: np.dtype[Any]) -> float:
        size = max(dtype.itemsize, 4)
        multiply_adds = self.rows * self.terms * self.columns * (2 if dtype.kind == "c" else 1)
        return size * (multiply_adds / NUMPY_BYTE_RATE + (self.rows + self.columns) * self.terms / NUMPY_MEMORY_RATE)

    def seconds(self, m: Any, n: Any, sent: Any, needed: Any, answering: Any, slowest: float = 0) -> Any:
        """Return the expected time of a job that has `sent` shares, and `needed` results from `answering` workers.

        `slowest` is the time, in nominal worker times, of a straggler that it cannot do without.
        """
        share, result = self.sent_bytes(m, n), self.result_bytes(m, n)
        # A link carries both ways at once, so the lighter way adds only its first or last message.
        masters_link = np.maximum(sent * share + result, share + needed * result) / self.masters
        # However many masters there are, a whole share and a whole result cross each worker's link.
        slowest_link = np.maximum(masters_link, share + result)
        speed = np.array(self.speeds)[needed - 1] if self.speeds else 1  # The slowest worker that it needs decides.
        delay = np.maximum(1 + self.tail * expected_order_statistic(needed, answering), slowest)
        working = self.worker_seconds(m, n) / speed * delay + self.tls_seconds(share + result)
        agreeing = AGREEMENT_SECONDS * (self.masters - 1)
        return slowest_link / self.bandwidth + working + self.master_seconds(m, n, sent, needed) + agreeing

    def _dealt_jobs(self, m: Any, n: Any, workers: int) -> Any:
        work = self.rows * self.terms * self.columns * self.entry_bytes
        return jobs_per_step(1 if self.is_stored else self.lanes, work, self.threshold(m, n), workers)

    def dealt_bytes(self, m: Any, n: Any, workers: int) -> Any:
        """Each worker is sent about one share in vain, and once for each job that it joins a side that is not split."""
        (height, depth, width), jobs = self._block(m, n), self._dealt_jobs(m, n, workers)
        tasks = self.threshold(m, n) + workers / jobs
        unsplit = np.minimum(1 + _JOINED_JOBS * (workers - 1) / jobs, workers)
        a_copies, b_copies = (np.where(blocks * self.inner == 1, unsplit, tasks) for blocks in (m, n))
        return (a_copies * height * (not self.is_stored) + b_copies * width) * depth * self.entry_bytes

    def dealt_master_seconds(self, m: Any, n: Any, workers: int) -> Any:
        needed, jobs = self.threshold(m, n), self._dealt_jobs(m, n, workers)
        return self.master_seconds(m, n, needed * jobs + workers, needed, self.dealt_bytes(m, n, workers))

    def dealt_seconds(self, m: Any, n: Any, workers: int) -> Any:
        needed, jobs, result = self.threshold(m, n), self._dealt_jobs(m, n, workers), self.result_bytes(m, n)
        first, sent = workers * self.sent_bytes(m, n) / jobs, self.dealt_bytes(m, n, workers)
        repacked = _PACKING_ROWS * (m - 1) / max(self.rows, 1) + _PACKING_COLUMNS * (n - 1) / max(self.columns, 1)
        packing = 1 if self.rate else 1 + repacked  # A given rate is all of a worker's time.
        # Equal workers go in rounds, and the last takes as long though it is not full.
        tasks = needed * jobs if self.speeds else np.ceil(needed * jobs / workers) * workers
        # At the end each worker but one has done half a share in vain. Speeds that are not known may be so low that it
        # is all of one, unless other jobs follow.
        tasks = tasks + (workers - 1) * (0.5 if self.speeds or self.is_overlapped else 1)
        multiplying = tasks / jobs * self.worker_seconds(m, n) * packing * (1 + self.tail)
        computing = (multiplying + self.tls_seconds(sent + needed * result)) / (sum(self.speeds) or workers)
        sending = np.maximum(sent - first, needed * result) / self.bandwidth
        converting = self.master_seconds(m, n, 0, 0)
        handling = self.dealt_master_seconds(m, n, workers) - converting
        # Nothing overlaps with converting, with the first shares and the last result, or with decoding.
        ends = converting + (first + result / jobs) / self.bandwidth + needed**2 * result / BYTE_RATE
        return ends + np.maximum(np.maximum(computing, sending), handling) + _CROWDING * handling


def splits_up_to(product: int) -> tuple[Array, Array]:
    counts = product // np.arange(1, product + 1)
    m = np.repeat(np.arange(1, product + 1), counts)
    return m, np.arange(len(m)) - np.repeat(np.cumsum(counts) - counts, counts) + 1


def ranked_splits(model: CostModel, workers: int, spare: int, memory: float | None = None) -> list[tuple[int, int]]:
    """Return the polynomial code's splits that leave `spare` workers over and fit in memory, fastest first."""
    m, n = splits_up_to(max((workers - spare + 1) // model.inner - 1, 0))
    needed = model.threshold(m, n)
    fits = needed <= workers - spare
    if memory is not None:
        fits &= model.worker_bytes(m, n) <= memory
    m, n, needed = m[fits], n[fits], needed[fits]
    order = np.argsort(model.seconds(m, n, workers, needed, max(workers - spare, 1)), kind="stable")
    return list(zip(m[order].tolist(), n[order].tolist(), strict=True))


def best_dealt_split(
    model: CostModel, workers: int, modulus: int | None, memory: float | None = None
) -> tuple[int, int] | None:
    """Return the fastest split that needs more results than there are workers, if there is one that fits."""
    most = min(modulus or _MOST_DEALT_SHARES, _MOST_DEALT_SHARES) - SHARES_IN_HAND * workers
    m, n = splits_up_to(max(most, 0))
    needed = model.threshold(m, n)
    fits = (workers < needed) & (needed <= most) & (m <= model.rows) & (n <= model.columns)
    if memory is not None:
        fits &= model.dealt_worker_bytes(m, n, workers) <= memory
    if not fits.any():
        return None
    best = model.dealt_seconds(m[fits], n[fits], workers).argmin()
    return int(m[fits][best]), int(n[fits][best])


@cached
def sooner_dealt(model: CostModel, scheme: Scheme, modulus: int | None) -> tuple[int, int] | None:
    """Return a split for dealing, if that is clearly sooner than a scheme of one share each, in no more memory."""
    workers, own = scheme.workers, (scheme.m, scheme.n)
    split = best_dealt_split(model, workers, modulus, model.worker_bytes(*own))
    seated = model.seconds(*own, workers, scheme.threshold, workers)
    return split if split and model.dealt_seconds(*split, workers) < _DEALING_MARGIN * seated else None


def _convolution_split(model: CostModel, results: int) -> tuple[int, int] | None:
    m = np.arange(1, results + 1)
    # A convolution's threshold grows by the same step with each block of b.
    with_one, with_two = (model.threshold(m, n, is_convolution=True) for n in (1, 2))
    n = 1 + (results - with_one) // (with_two - with_one)
    if not (n > 0).any():
        return None
    m, n = m[n > 0], n[n > 0]
    best = np.maximum(model.rows / m, model.columns / n).argmin()
    return min(int(m[best]), model.rows), min(int(n[best]), model.columns)


@cached
def fit_split(
    scheme_class: type[Scheme], model: CostModel, workers: int, faults: int, is_convolution: bool
) -> tuple[int, int]:
    """Return the split for a call that names none. It keeps as many of the usual spare workers as it can."""
    # A scheme that pays dearly for each spare worker gets just one.
    usual = 2 * default_spare(workers) if scheme_class.has_cheap_spares else 1
    for spare in range(min(max(usual, 2 * faults), workers - 1), -1, -1):
        if is_convolution and issubclass(scheme_class, PolynomialScheme):
            if split := _convolution_split(model, workers - spare):
                return split
            continue
        for m, n in ranked_splits(model, workers, spare):
            with suppress(ValueError):
                usable = scheme_class.usable_shares(m, n, workers)
                scheme = scheme_class(m, n, usable, model.inner, secrecy=model.secrecy)
                if scheme.workers - scheme.threshold >= spare:
                    return m, n
    return 1, 1
