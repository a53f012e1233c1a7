"""These kernels run the C loops in `c/`. This module picks the loop and shares out the work."""

import math

import numpy as np

from ...arrays import Array, Piece
from ...runtime import threads
from ...runtime.buffers import aligned_bytes
from .. import transform
from . import _native, costs, planes, work_sharing
from .contract import Blocks, Kernel, Moduli

# The loops fit their blocks to their scratch. The least is LEAST_ROOM of c/native/kernels.h and a cache line to align
# it. More than the most makes only the packed product faster.
_LEAST_SCRATCH, _MOST_SCRATCH = (64 << 10) + 64, 576 << 10
# The packed product gets this much scratch for each byte of an entry's planes. With less, it packs a too often.
_SCRATCH_PER_PLANE = 2 << 20
# Python heeds a signal only between calls into C, so none should take much longer than this.
_LONGEST_NANOSECONDS = 1e9
# With more inputs and more outputs than this, a combination is faster as a packed product, of so many columns.
_FEW_BLOCKS, _COMBINED_ENTRIES = 48, 4096
# A product of at most this many multiply-adds, in all lanes, takes less time than choosing the best loop for it.
_SMALL_PRODUCT = 1 << 16
# The long transform stops at blocks of this many coefficients; see c/native/transform.h.
_LEAF = 8


def _scratch_size(entries: int) -> int:
    return min(_LEAST_SCRATCH + 8 * entries, _MOST_SCRATCH)


def _entries(height: int, inner: int, width: int) -> int:
    return height * inner + inner * width + height * width


class NativeKernel(Kernel):
    def __init__(self, name: str, isa: int) -> None:
        self.name, self._isa, self.instructions = name, isa, costs.INSTRUCTIONS[name]
        self._has_byte_products = self.instructions[0].element_bytes == 1

    def cost_of_a_byte(self, p: int) -> float:
        # Without 8-bit dot products a byte is widened, and then takes nearly as long as a 16-bit residue.
        return 1.6 if p <= 256 and not self._has_byte_products else 1.0

    def reduce(self, values: Array, p: int, out: Array) -> None:
        _native.reduce(self._isa, p, values, out)

    def matmul(self, a: Array, b: Array, moduli: Moduli, out: Array) -> None:
        (lanes, height, inner), width = a.shape, b.shape[2]
        if lanes * height * inner * width <= _SMALL_PRODUCT:
            _native.multiply(self._isa, moduli.each, a, b, out, np.empty(_LEAST_SCRATCH, np.uint8))
            return
        are_bytes = moduli.largest <= 256 and a.itemsize == b.itemsize == 1
        if (are_bytes and self._has_byte_products) or self._is_thin(moduli.largest, height, inner, width):
            multiply, per_term = self._multiply_directly, 0.005 if are_bytes else 0.025 * a.itemsize
        else:
            multiply, per_term = self._multiply_packed, 0.04 * costs.product_cost(self.name, moduli.largest)
        nanoseconds = lanes * height * inner * width * per_term + (a.nbytes + b.nbytes + out.nbytes) / 12
        thread_count = threads.useful_count(nanoseconds)
        parts = thread_count * (1 + int(nanoseconds / thread_count / _LONGEST_NANOSECONDS))
        if parts == 1:
            multiply(a, b, moduli, out)
            return

        def compute(piece: Piece) -> None:
            some, rows, columns = piece
            multiply(a[some, rows], b[some, :, columns], moduli.of(some), out[piece])

        threads.for_each(compute, work_sharing.split_for_threads(out.shape, parts), thread_count)

    @staticmethod
    def _is_thin(p: int, height: int, inner: int, width: int) -> bool:
        """Tell whether making planes would cost more than the dot-product instructions save."""
        narrow = p < 1 << 17
        small = height * inner * width <= (1 << 16 if narrow else 1 << 17)
        return small or inner <= 24 or min(height, width) <= (12 if narrow else 24)

    def _multiply_directly(self, a: Array, b: Array, moduli: Moduli, out: Array) -> None:
        scratch = np.empty(_scratch_size((a.size + b.size + out.size) // len(a)), np.uint8)
        _native.multiply(self._isa, moduli.each, a, b, out, scratch)

    def _multiply_packed(self, a: Array, b: Array, moduli: Moduli, out: Array) -> None:
        (_, height, inner), width = a.shape, b.shape[2]
        scratch = np.empty(self._packed_scratch_size(moduli.largest, height, inner, width), np.uint8)
        for p in moduli.distinct:
            plan = without_outliers = planes.cheapest(p, inner, self.instructions)
            if plan.a.loss or plan.b.loss:
                without_outliers = planes.cheapest(p, inner, self.instructions, outliers=False)
            _native.multiply_packed(self._isa, moduli.each, a, b, out, scratch, p, plan, without_outliers)

    def _packed_scratch_size(self, p: int, height: int, inner: int, width: int) -> int:
        """Return bytes of scratch that make the packed product fast. The size never falls as a side grows."""
        entry_bytes = planes.cheapest(p, 4096, self.instructions).packed_bytes
        rows, columns = min(height + 6, 96), width + 64
        packed = (inner + 128) * (rows + columns)
        sums = 4 * rows * min(columns, 256)
        # Another plan may serve, with more products. The room for four times the sums allows for that.
        size = entry_bytes * min(packed + 4 * sums, _SCRATCH_PER_PLANE)
        return _scratch_size(_entries(height, inner, width)) + size

    def combine(self, weights: Array, blocks: Blocks, moduli: Moduli, outs: Blocks) -> None:
        if min(weights.shape[1:]) <= _FEW_BLOCKS:
            scratch = np.empty(_scratch_size(math.prod(blocks[0].shape[1:])), np.uint8)
            _native.combine(self._isa, moduli.each, weights, blocks, outs, scratch)
        else:
            work_sharing.combine_in_pieces(self, weights, blocks, moduli, outs, _COMBINED_ENTRIES)

    def scratch_bytes(self, moduli: Moduli, height: int, inner: int, width: int, blocks: int) -> int:
        def product(height: int, inner: int, width: int) -> int:
            are_bytes = moduli.largest <= 256 and self._has_byte_products
            # A piece may have only the smaller moduli.
            packed = [p for p in moduli.distinct if not are_bytes and not self._is_thin(p, height, inner, width)]
            sizes = [self._packed_scratch_size(p, height, inner, width) for p in packed]
            return max(sizes, default=_scratch_size(_entries(height, inner, width)))

        combination = 0
        if blocks > 2 * _FEW_BLOCKS:  # Each piece's inputs and outputs are made while the last one's are still held.
            entries = min(len(moduli.each) * _entries(height, inner, width), _COMBINED_ENTRIES)
            combination = 2 * 8 * blocks * entries + product(blocks, blocks, entries)
        return max(product(height, inner, width), combination)

    def convolve(self, a: Array, b: Array, p: int, out: Array) -> None:
        leaves = max(transform.padded_length(out.shape[1]) // _LEAF, 1)
        scratch = aligned_bytes(2 * leaves * _LEAF * 8).view(np.float64).reshape(2, -1)
        _native.convolve(self._isa, p, transform.centred_roots(p, leaves), pow(leaves, -1, p), a, b, scratch, out)

    def prefers_transform(self, p: int, points: int) -> bool:
        # The crossover benchmark measures these limits.
        return p < transform.PRIME_LIMIT and points >= (48 if p < 1 << 23 else 24)

    def interpolate(self, values: Blocks, fill: Array, places: Array, p: int, outs: Blocks) -> None:
        roots = transform.centred_roots(p, transform.padded_length(len(outs)))
        _native.interpolate(self._isa, p, roots, fill, places[None], values, outs)


def kernels() -> list[NativeKernel]:
    return [NativeKernel(name, isa) for isa, name in enumerate(_native.instruction_sets())]
