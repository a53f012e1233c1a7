import itertools
import os
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np

from ....arrays import Array, spans
from ....runtime import threads
from ....runtime.installation import log_warning
from .. import costs, self_test
from ..contract import Moduli, WorkerKernel
from .card import LEAST_CAPABILITY, Card, Stream, Strided, card_count
from .integer_plan import IntegerPlan, plan_for
from .packed_share import PackedShare, lines_and_terms, packed_bytes, padded
from .staging import Staging, staging_bytes
from .workspace import MOST_TABLE_BYTES, Demand, Regions, Steps, Workspace

# Cached shares leave this fraction of the card free, for the workspace and for other programs.
_SPARE_FRACTION = 1 / 8
# These are the numbers of `loops.cu`.
_TERMS_PER_THREAD, _SUMS_PER_THREAD = 16, 4


class _Resident(NamedTuple):
    moduli: Array
    packed: PackedShare

    def serves(self, plan: IntegerPlan, side: int, moduli: Moduli) -> bool:
        """Tell whether a product can use this. A remote master may put a share on either side, with any moduli."""
        has_moduli = np.array_equal(self.moduli[: len(moduli.each)], moduli.each)
        return has_moduli and (self.packed.plan, self.packed.side) == (plan, side)


class CudaKernel(WorkerKernel):
    """One kernel serves all of a process's workers on a card, in turn."""

    name = costs.GPU_KERNEL

    def __init__(self, card: Card) -> None:
        self.card = card
        with card.selected():
            functions = card.compile()
            self._streams = [Stream(card, functions), Stream(card, functions)]
            self._staging = Staging(card)
        self._workspace = Workspace(card)
        self._lock = threading.Lock()
        self._resident: dict[int, _Resident | None] = {}  # The keys are the ids of living shares.
        self._has_warned = False

    def __str__(self) -> str:
        return str(self.card)

    def speed(self) -> int:
        # Between two checks, a task then does about 10^13 multiply-adds: 20 ms at an H100's published rate.
        return 1 << 14

    def held_bytes(self) -> int:
        return staging_bytes() + 2 * MOST_TABLE_BYTES  # A table is made by modulus, and then by lane.

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock, self.card.selected():
            for stream in self._streams:  # An error may have left work behind.
                stream.synchronize()
            yield

    # ---- Shares that stay on the card ----

    def prepared(self, share: Array, moduli: Moduli, side: int) -> Array | PackedShare:
        key, plan = id(share), plan_for(moduli.largest, share.shape[2 - side])
        with self._turn():
            if key not in self._resident:
                weakref.finalize(share, self._resident.pop, key, None).atexit = False
            resident = self._resident.get(key)
            if resident is None or not resident.serves(plan, side, moduli):
                self._resident[key] = resident = None  # The old memory is freed first.
                if packed := self._pack_whole(share[: len(moduli.each)], moduli, plan, side):
                    self._resident[key] = resident = _Resident(moduli.each, packed)
        return share if resident is None else resident.packed

    def _pack_whole(self, share: Array, moduli: Moduli, plan: IntegerPlan, side: int) -> PackedShare | None:
        lanes, lines, terms = lines_and_terms(share.shape, side)
        spare = int(_SPARE_FRACTION * self.card.total_bytes)
        # cuBLAS takes a pitch as an int.
        memory = self.card.allocate(packed_bytes(plan, side, share.shape), spare) if padded(terms) < 1 << 31 else None
        if memory is None:
            if not self._has_warned:
                log_warning(f"{self.card} has no room for a share, which will be copied to it for each product")
            self._has_warned = True
            return None
        packed, stream = PackedShare.at(memory.ptr, plan, side, share.shape, memory), self._streams[0]
        demand = Demand(plan, (0, share.itemsize) if side else (share.itemsize, 0), 0)
        steps, (at, _) = self._workspace.fit(demand, Steps(lanes, lines, lines, terms))
        by_axis = [spans(*lengths) for lengths in zip(share.shape, steps.shape(side), strict=True)]
        for piece in itertools.product(*by_axis):
            self._staging.upload(plan.table(moduli.of(piece[0])), at.table, stream)
            self._pack(share[piece], packed[piece], at.table, at.residues, stream)
        stream.synchronize()
        return packed

    # ---- Products ----

    def matmul(self, a: Array | PackedShare, b: Array | PackedShare, moduli: Moduli, out: Array) -> None:
        (lanes, rows, terms), columns = a.shape, b.shape[2]
        plan = next((x.plan for x in (a, b) if isinstance(x, PackedShare)), None) or plan_for(moduli.largest, terms)
        a_bytes, b_bytes = (0 if isinstance(x, PackedShare) else x.itemsize for x in (a, b))
        with self._turn():
            demand = Demand(plan, (a_bytes, b_bytes), out.itemsize)
            steps, halves = self._workspace.fit(demand, Steps(lanes, rows, columns, terms))
            for some in spans(terms, steps.terms):
                self._multiply_terms(a[:, :, some], b[:, some], plan, moduli, out, some.start > 0, steps, halves)

    def _multiply_terms(
        self,
        a: Array | PackedShare,
        b: Array | PackedShare,
        plan: IntegerPlan,
        moduli: Moduli,
        out: Array,
        accumulates: bool,
        steps: Steps,
        halves: list[Regions],
    ) -> None:
        """Write a product of few enough terms to `out`, or add it to that.

        Pieces take turns at the two streams and the two halves of the workspace. So one is uploaded, and the last one
        downloaded, while the other is multiplied. A block of b serves all rows, and the blocks take turns likewise.
        """
        pieces_turns, blocks_turns = itertools.cycle(zip(self._streams, halves, strict=True)), itertools.cycle(halves)
        unread = None
        for lanes, columns in itertools.product(spans(len(out), steps.lanes), spans(out.shape[2], steps.columns)):
            block = next(blocks_turns)
            for rows in spans(out.shape[1], steps.rows):
                (stream, at), target = next(pieces_turns), out[lanes, rows, columns]
                if rows.start == 0:
                    self._staging.upload(plan.table(moduli.of(lanes)), block.table, stream)
                    right = self._on_card(b[lanes, :, columns], plan, 1, block.table, at.residues, block.b, stream)
                    stream.synchronize()  # The other stream reads these too.
                left = self._on_card(a[lanes, rows], plan, 0, block.table, at.residues, at.a, stream)
                if accumulates:
                    self._staging.upload(target, at.result, stream)
                _multiply_and_fold(left, right, block.table, at, accumulates, out.itemsize, stream)
                if unread is not None:
                    self._staging.download(*unread)
                unread = at.result, target, stream
        assert unread is not None
        self._staging.download(*unread)

    def _on_card(
        self, block: Array | PackedShare, plan: IntegerPlan, side: int, table: int, via: int, at: int, stream: Stream
    ) -> PackedShare:
        if isinstance(block, PackedShare):
            return block
        packed = PackedShare.at(at, plan, side, block.shape)
        self._pack(block, packed, table, via, stream)
        return packed

    def _pack(self, block: Array, packed: PackedShare, table: int, via: int, stream: Stream) -> None:
        plan, (lanes, lines, terms) = packed.plan, lines_and_terms(block.shape, packed.side)
        self._staging.upload(block, via, stream)
        thread_count = lines * -(-terms // _TERMS_PER_THREAD)
        strides = (1, lines) if packed.side else (terms, 1)
        for index, constants in enumerate(plan.planes[packed.side]):
            arguments = via, lines, terms, *strides, table, len(plan.products), plan.top, *constants
            stream.launch(f"pack_{block.itemsize}", lanes, thread_count, *arguments, *packed.plane(index))


def _multiply_and_fold(
    a: PackedShare, b: PackedShare, table: int, at: Regions, accumulates: bool, entry_bytes: int, stream: Stream
) -> None:
    (lanes, rows, terms), columns, products = a.shape, b.shape[2], a.plan.products
    width = padded(columns)
    sums = Strided(at.sums, padded(rows) * len(products) * width, len(products) * width)
    # Digits of b that lie side by side count as one matrix. Then a thin product reads each plane of a only once.
    are_adjacent = b.plane_stride == width * b.first_plane.pitch
    for _, run in itertools.groupby(range(len(products)), lambda t: products[t][0] if are_adjacent else t):
        first, *others = run
        (i, j, _), own_sums = products[first], sums._replace(address=at.sums + 4 * first * width)
        stream.multiply(lanes, padded(rows), padded(terms), (1 + len(others)) * width, a.plane(i), b.plane(j), own_sums)
    arguments = *sums, width, table, len(products), rows, columns, accumulates
    stream.launch(f"fold_{entry_bytes}", lanes, rows * -(-columns // _SUMS_PER_THREAD), *arguments, at.result)


def kernel_on(index: int | None, turn: int) -> CudaKernel:
    count = card_count()
    if index is not None and index >= count:
        raise OSError(f"there is no cuda:{index}, since the last GPU here is cuda:{count - 1}")
    return _kernel_of_process(turn % count if index is None else index, os.getpid())


@cache
def _kernel_of_process(index: int, pid: int) -> CudaKernel:
    """Start a card's kernel. A fork gets CUDA's refusal, and not its parent's lock."""
    with ThreadPoolExecutor(1) as helper:  # The caller's thread keeps the GPU that it has selected.
        return helper.submit(_tested_kernel, Card(index)).result()


def _tested_kernel(card: Card) -> CudaKernel:
    if card.is_too_old:
        least = ".".join(map(str, LEAST_CAPABILITY))
        raise OSError(f"{card} is too old: products of 8-bit integers need {least} or more")
    kernel = CudaKernel(card)
    with threads.limited(1):
        if not self_test.multiplies_rightly(kernel):
            raise card.failure("gave a wrong answer to a small test; its driver, its cuBLAS or the card is at fault")
    return kernel
