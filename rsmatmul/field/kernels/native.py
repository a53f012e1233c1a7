"""The kernels that run the C loops in `c/`. This file picks the loop and shares out the work."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np

from .. import transform
from ..elementwise import Array, add, multiply
from ..machine import threads
from ..machine.memory import Recycler
from . import _native, planes
from .blas import combine_by_products
from .contract import Blocks

# Bytes of packed planes for each operand at one time.
_PACKED_BYTES = 96 << 20
# The long transform stops at blocks of this many coefficients; see c/transform.h.
_LEAF = 8

_scratch = Recycler(largest=32 << 20)


@lru_cache(maxsize=16)
def _centred_roots(p: int, length: int) -> Array:
    """The roots and their inverses, as floats in [-p/2, p/2]."""
    both = np.stack([transform.roots(p, length), transform.roots(p, length, inverse=True)])
    return np.where(both > p // 2, both - p, both).astype(np.float64)


def _find(x: Array, value: int, most: int) -> tuple[Array, Array] | None:
    """The rows and columns at which x holds the value, or None if there are more than `most`."""
    if value > np.iinfo(x.dtype).max:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    bands = threads.spans(len(x), (1 << 18) // x.shape[1])  # so that the mask stays in cache

    def search(band: slice) -> Array:
        return np.asarray(np.flatnonzero(x[band] == value)[: most + 1] + band.start * x.shape[1])

    hits = np.concatenate(threads.map_each(search, bands, threads.worth(x.size / 4)))
    return None if len(hits) > most else (hits // x.shape[1], hits % x.shape[1])


class NativeKernel:
    """See `Kernel`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._isa, self._tile_rows, self._tile_columns, has_bytes = _native.instruction_sets()[name]
        self._lane_widths = (1, 2) if has_bytes else (2,)

    def cost(self, p: int) -> float:
        # An 8-bit multiply-add takes an eighth of a float64 one; see docs/performance.md.
        return planes.cheapest(p, 2048, self._lane_widths).cost(2048) / 2048 / 7.5

    def reduce(self, values: Array, p: int, out: Array, scale: tuple[Array, Array] | None) -> None:
        _native.reduce(self._isa, p, values, out, *(scale or (None, None)))

    def matmul(self, a: Array, b: Array, p: int, out: Array) -> None:
        (height, inner), width = a.shape, b.shape[1]
        if not self._is_thin(p, height, inner, width):
            self._packed_product(a, b, p, out)
        elif max(inner, width) < 24 and height > 256:  # rows this short would leave the vectors empty
            turned = np.empty((width, 1, height), out.dtype)
            _native.combine(self._isa, p, np.ascontiguousarray(b.T), np.ascontiguousarray(a.T)[:, None], turned)
            for column, values in enumerate(turned[:, 0]):
                out[:, column] = values
        elif width < 32 and inner >= width:
            columns = np.ascontiguousarray(b.T)
            threads.split(
                lambda i: _native.dots(self._isa, p, a[i], columns, out[i]), height, a.size * (width + 4) / 20
            )
        else:
            ins, outs, nanoseconds = b[:, None], out[:, None], (b.size * (height + 4) + 8 * out.size) / 20
            threads.split(lambda j: _native.combine(self._isa, p, a, ins[..., j], outs[..., j]), width, nanoseconds)

    @staticmethod
    def _is_thin(p: int, height: int, inner: int, width: int) -> bool:
        """Whether packing would cost more than the dot-product instructions save."""
        narrow = p < 1 << 17
        small = height * inner * width <= (1 << 19 if narrow else 1 << 17)
        return small or inner <= 24 or min(height, width) <= (12 if narrow else 24)

    def _packed_product(self, a: Array, b: Array, p: int, out: Array) -> None:
        plan = planes.cheapest(p, a.shape[1], self._lane_widths)
        # Mending a misfit costs a row or a column of the output, so it pays only while they are rare.
        in_a = plan.a.misfit and _find(a, plan.a.misfit[0], a.size >> 13)
        in_b = plan.b.misfit and _find(b, plan.b.misfit[0], b.size >> 13)
        if (plan.a.misfit and not in_a) or (plan.b.misfit and not in_b):
            self._run(planes.cheapest(p, a.shape[1], self._lane_widths, misfits=False), a, b, p, out)
            return
        self._run(plan, a, b, p, out)
        # With a = a' + e and b = b' + f, where a' and b' were packed: ab = a'b' + e b + a' f.
        if plan.a.misfit and in_a:
            for row, term in zip(*in_a, strict=True):
                lost = multiply(b[term].astype(np.int64), plan.a.misfit[1], p)
                out[row] = add(out[row].astype(np.int64), lost, p)
        if plan.b.misfit and in_b:
            for term, column in zip(*in_b, strict=True):
                packed = a[:, term].astype(np.int64)
                if plan.a.misfit:
                    packed[packed == plan.a.misfit[0]] = (plan.a.misfit[0] - plan.a.misfit[1]) % p
                out[:, column] = add(out[:, column].astype(np.int64), multiply(packed, plan.b.misfit[1], p), p)

    def _run(self, plan: planes.Plan, a: Array, b: Array, p: int, out: Array) -> None:
        (height, inner), width = a.shape, b.shape[1]
        workers = threads.worth(height * width * plan.cost(inner) / 200)
        for terms in threads.even_spans(inner, -(-inner // plan.depth)):
            words = -(-(terms.stop - terms.start) * plan.lane_bytes // 4)
            lines = _PACKED_BYTES // (4 * words * len(plan.b.planes))
            for columns in threads.even_spans(width, -(-width // lines), self._tile_columns):
                self._panel(plan, a[:, terms], b[terms, columns], p, out[:, columns], terms.start > 0, workers)

    def _panel(self, plan: planes.Plan, a: Array, b: Array, p: int, out: Array, onto: bool, workers: int) -> None:
        """Pack all of b, then let each thread pack and multiply one band of a after another."""
        isa, lanes, tile = self._isa, plan.lane_bytes, self._tile_columns
        words = -(-a.shape[1] * lanes // 4)
        packed = _scratch.empty((-(-b.shape[1] // tile), len(plan.b.planes) * words * tile), np.dtype(np.int32))

        def pack(columns: slice) -> None:
            panels = packed[columns.start // tile : -(-columns.stop // tile)]
            _native.pack(isa, p, lanes, plan.b.top, plan.b.planes, b[:, columns], panels)

        def multiply_band(piece: tuple[slice, slice]) -> None:
            rows, columns = piece
            panels = packed[columns.start // tile : -(-columns.stop // tile)]
            operands = plan.a.top, plan.a.planes, a[rows], len(plan.b.planes), panels
            _native.multiply(isa, p, lanes, *operands, plan.products, plan.residue_range, out[piece], onto)

        threads.for_each(pack, threads.even_spans(b.shape[1], workers, tile), workers)
        bands = threads.even_spans(len(a), max(-(-len(a) // 384), min(4 * workers, len(a) // 96)), self._tile_rows)
        strips = threads.even_spans(b.shape[1], workers // len(bands), tile)
        threads.for_each(multiply_band, list(itertools.product(bands, strips)), workers)

    def combine(self, weights: Array, blocks: Blocks, p: int, outs: Blocks) -> None:
        if min(weights.shape) <= 48:
            _native.combine(self._isa, p, weights, blocks, outs)
        else:
            combine_by_products(self.matmul, weights, blocks, p, outs, 4096)

    def convolve(self, a: Array, b: Array, p: int, out: Array) -> None:
        leaves = max(transform.padded_length(out.shape[1]) // _LEAF, 1)
        scratch = _scratch.empty((2, leaves * _LEAF), np.dtype(np.float64))
        _native.convolve(self._isa, p, _centred_roots(p, leaves), pow(leaves, -1, p), a, b, scratch, out)

    def round_limbs(self, limbs: Array, exponents: Array, out: Array) -> None:
        info, rounded = np.finfo(out.dtype), np.empty(len(out))
        _native.round_limbs(limbs, exponents, info.nmant + 1, info.minexp - info.nmant, rounded)
        with np.errstate(over="ignore"):
            out[...] = rounded

    def prefers_transform(self, p: int, points: int) -> bool:
        return p < transform.PRIME_LIMIT and points >= (48 if p < 1 << 23 else 24)  # see the crossover benchmark

    def interpolate(self, values: Blocks, fill: Array, places: Array, p: int, outs: Blocks) -> None:
        roots = _centred_roots(p, transform.padded_length(len(outs)))
        _native.interpolate(self._isa, p, roots, fill, places[None], values, outs)


def kernels() -> list[NativeKernel]:
    """The native kernels that this CPU can run, fastest first."""
    return [NativeKernel(name) for name in _native.instruction_sets()]
