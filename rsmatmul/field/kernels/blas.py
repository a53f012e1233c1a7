"""The portable kernel runs floating-point BLAS on integers that are small enough for nothing to round.

A narrow modulus needs one product. A wide one is cut into two or three limbs, and Karatsuba's
identity makes that three or six products. Reduction waits until a sum could next lose a bit.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, even_spans, matrix_pieces, spans
from ...runtime import scratch, threads
from ...runtime.blas_threads import serial_product
from .. import transform
from ..elementwise import add, as_signed, narrowest, weighted_sum
from .contract import Blocks, Kernel, Moduli
from .work_sharing import combine_in_pieces

# A piece of this many entries stays in the second-level cache between NumPy calls.
_PIECE_ENTRIES = 1 << 15
# BLAS gets blocks with this side, which bounds the temporary memory.
_BLOCK = 2048
# A product is thin if its height or its width is at most this.
_THIN_SIDE = 32
# A thin product with a wide b sums this many terms at a time, so that each block of b has long rows.
_THIN_DEPTH = 64
_LIMB_BITS = 21
# With fewer terms in a product, reducing its sums would take longer than a wider arithmetic.
_LEAST_DEPTH = 256


class _Arithmetic(NamedTuple):
    real: type[np.floating[Any]]
    limbs: int
    depth: int  # One product may sum this many terms.
    is_centred: bool = False  # Residues above p / 2 are taken as negative, which allows four times the depth.


@lru_cache(maxsize=256)
def _arithmetic_for(p: int, inner: int) -> _Arithmetic:
    for real, bits in ((np.float32, 24), (np.float64, 53)):
        largest_sum = min((1 << bits) - p, p << (bits - 3))  # `_remainder` needs this.
        if (depth := largest_sum // (p - 1) ** 2) >= inner:
            return _Arithmetic(real, 1, depth)
        if (depth := largest_sum // (p // 2) ** 2) >= min(inner, _LEAST_DEPTH):
            return _Arithmetic(real, 1, depth, is_centred=True)
    # Limbs and their differences are below 2^21 in size, so 2^11 of their products stay below 2^53.
    return _Arithmetic(np.float64, -(-(p - 1).bit_length() // _LIMB_BITS) or 1, 1 << 11)


def _remainder(sums: Array, p: int) -> Array:
    """Return int32 in (-p, p) that are congruent to whole floats of b bits, which are overwritten.

    A sum is at most 2^(b - 3) p in size, so its quotient's three roundings move that by less than 1/2. The sum is also
    at least p away from 2^b, so the multiple of p is exact.
    """
    multiples = sums * sums.dtype.type(1 / p)
    np.rint(multiples, out=multiples)
    multiples *= p
    sums -= multiples
    return sums.astype(np.int32)


def _lifted(x: Array, p: int) -> Array:
    corrections = x >> 31
    corrections &= p
    x += corrections
    return x


def _piece_entries() -> int:
    return scratch.fitted(_PIECE_ENTRIES)


def _is_thin(height: int, width: int) -> bool:
    return min(height, width) <= _THIN_SIDE


def _thin_entries() -> int:
    return max(2 * _piece_entries(), _THIN_SIDE * _THIN_DEPTH)


def _row_pieces(shape: tuple[int, ...]) -> list[slice]:
    return spans(shape[0], _piece_entries() // math.prod(shape[1:]))


def _as_floats(x: Array, p: int, arithmetic: _Arithmetic) -> Array:
    """Return residues that need one limb, which has at most 28 bits, as the floats that are multiplied."""
    if not arithmetic.is_centred:
        return as_signed(x).astype(arithmetic.real)
    floats = np.empty(x.shape, arithmetic.real)
    for rows in _row_pieces(x.shape):
        residues = as_signed(x[rows]).astype(np.int32, copy=False)
        corrections = p // 2 - residues
        corrections >>= 31
        corrections &= p
        floats[rows] = np.subtract(residues, corrections, out=corrections)
    return floats


def _limb_difference(x: Array, i: int, j: int) -> Array:
    """Return limb i of x, less limb j if that is another, as float64."""
    plane = np.empty(x.shape)
    for rows in _row_pieces(x.shape):
        whole = x[rows].astype(np.int64, copy=False)
        limb = (whole >> (_LIMB_BITS * i)) & ((1 << _LIMB_BITS) - 1)
        if j != i:
            limb -= (whole >> (_LIMB_BITS * j)) & ((1 << _LIMB_BITS) - 1)
        plane[rows] = limb
    return plane


def _block_product(a: Array, b: Array, p: int, arithmetic: _Arithmetic, out: Array, accumulate: bool) -> None:
    if arithmetic.limbs > 1:
        _product_of_limbs(a, b, p, arithmetic, out, accumulate)
        return
    sums = serial_product(_as_floats(a, p, arithmetic), _as_floats(b, p, arithmetic))
    for rows in _row_pieces(out.shape):
        residues = _lifted(_remainder(sums[rows], p), p)
        if accumulate:
            residues = _lifted(residues - p + as_signed(out[rows]).astype(np.int32, copy=False), p)
        as_signed(out)[rows] = residues


def _product_of_limbs(a: Array, b: Array, p: int, arithmetic: _Arithmetic, out: Array, accumulate: bool) -> None:
    # With X = 2^21: ab = sum_i a_i b_i X^i (1 + X + ...) - sum_{i<j} (a_i - a_j)(b_i - b_j) X^(i+j).
    powers = [1 << (_LIMB_BITS * i) for i in range(arithmetic.limbs)]
    for i, j in itertools.combinations_with_replacement(range(arithmetic.limbs), 2):
        weight = powers[i] * (sum(powers) if i == j else -powers[j])
        sums = serial_product(_limb_difference(a, i, j), _limb_difference(b, i, j))
        for rows in _row_pieces(out.shape):
            whole = sums[rows].astype(np.int64)
            halves = [(whole & 0xFFFFFFFF, weight % p), (whole >> 32, (weight << 32) % p)]
            residues = weighted_sum(halves, p)
            out[rows] = add(out[rows].astype(np.int64), residues, p) if accumulate or j > 0 else residues


def _small_products(a: Array, b: Array, p: int, lanes: Array, out: Array) -> None:
    """Multiply many lanes of one modulus at a time, so that none has NumPy calls of its own."""
    (_, height, inner), width = a.shape, b.shape[2]
    arithmetic = _arithmetic_for(p, inner)
    for span in spans(len(lanes), _piece_entries() // _largest_matrix(height, inner, width)):
        left, right = a[some := lanes[span]], b[some]
        products = np.empty((len(some), height, width), out.dtype)
        for terms in spans(inner, arithmetic.depth):
            _block_product(left[:, :, terms], right[:, terms], p, arithmetic, products, terms.start > 0)
        out[some] = products


def _largest_matrix(height: int, inner: int, width: int) -> int:
    return max(height * inner, inner * width, height * width)


def _combined_entries(blocks: int) -> int:
    return scratch.fitted(max(4 * _PIECE_ENTRIES // blocks, 1024))


def cost(p: int) -> float:
    """Estimate the time of a large product mod p, as a multiple of a float64 product's."""
    arithmetic = _arithmetic_for(p, _BLOCK)
    products = arithmetic.limbs * (arithmetic.limbs + 1) / 2
    # Reducing a sum takes about as long as 64 float64 multiply-adds.
    return products * ((0.52 if arithmetic.real is np.float32 else 1.04) + 64 / min(arithmetic.depth, _BLOCK))


class BlasKernel(Kernel):
    name = "blas"

    def reduce(self, values: Array, p: int, out: Array) -> None:
        wide = np.uint64 if values.dtype == np.uint64 else np.int64
        for index in matrix_pieces(values.shape, _piece_entries()):
            piece = values[index].copy()  # The caller's array may change between two looks.
            if int(piece.min()) < 0 or int(piece.max()) >= p:
                piece = piece.astype(wide, copy=False)
                piece = piece - piece // p * p  # If the product wraps, the difference wraps back.
            out[index] = piece

    def matmul(self, a: Array, b: Array, moduli: Moduli, out: Array) -> None:
        (lanes, height, inner), width = a.shape, b.shape[2]
        if lanes > len(moduli.distinct) and _largest_matrix(height, inner, width) <= _piece_entries() // 2:
            for p in moduli.distinct:
                _small_products(a, b, p, np.flatnonzero(moduli.each == p), out)
        else:
            for lane, p in enumerate(moduli.each.tolist()):
                self._one_product(a[lane], b[lane], p, out[lane])

    def _one_product(self, a: Array, b: Array, p: int, out: Array) -> None:
        (height, inner), width = a.shape, b.shape[1]
        arithmetic = _arithmetic_for(p, min(inner, _LEAST_DEPTH if _is_thin(height, width) else _BLOCK))
        row_step, inner_step, column_step = _BLOCK, min(arithmetic.depth, _BLOCK), _BLOCK
        # A thin product is bound by memory, so its large operand is converted one cached piece at a time.
        if width <= _THIN_SIDE:
            inner_step = min(arithmetic.depth, inner, _thin_entries() // max(width, 2))
            row_step = _thin_entries() // max(inner_step, width)
        elif height <= _THIN_SIDE:
            inner_step = min(arithmetic.depth, inner, _THIN_DEPTH)
            column_step = _thin_entries() // max(inner_step, height)
        thread_count = threads.useful_count(height * width * (inner + 50) * cost(p) / 30 + a.size + b.size)
        row_spans = even_spans(height, max(-(-height // row_step), thread_count if height > _THIN_SIDE else 1))

        def compute(piece: tuple[slice, slice]) -> None:
            rows, columns = piece
            for terms in spans(inner, inner_step):
                _block_product(a[rows, terms], b[terms, columns], p, arithmetic, out[piece], terms.start > 0)

        threads.for_each(compute, list(itertools.product(row_spans, spans(width, column_step))), thread_count)

    def combine(self, weights: Array, blocks: Blocks, moduli: Moduli, outs: Blocks) -> None:
        combine_in_pieces(self, weights, blocks, moduli, outs, _combined_entries(len(blocks) + len(outs)))

    def scratch_bytes(self, moduli: Moduli, height: int, inner: int, width: int, blocks: int) -> int:
        lanes, arithmetic = len(moduli.each), _arithmetic_for(moduli.largest, _BLOCK)
        float_bytes, residue_bytes = np.dtype(arithmetic.real).itemsize, narrowest(moduli.largest).itemsize
        has_limbs = arithmetic.limbs > 1
        # With limbs, one product's sums are still held while the next is made.
        sums_held = 2 if has_limbs else 1
        # Reducing one sum takes the temporaries of 24 int64 with limbs, and of a float64 and three int32 without.
        temporary_bytes = 24 * 8 if has_limbs else 8 + 3 * 4
        # Small lanes are gathered into pieces: both operands and the products, and all those again as floats.
        # The last piece's operands are still held while the next one's are gathered.
        gathered_bytes = 5 * residue_bytes + (2 + sums_held) * float_bytes if lanes > 1 else 0

        def working_bytes(operands: int, sums: int, all_entries: int, row: int) -> int:
            piece_entries = min(all_entries, max(_piece_entries(), min(row, _BLOCK)))
            floats = float_bytes * (operands + sums_held * sums)
            return max(floats, gathered_bytes * piece_entries) + temporary_bytes * piece_entries

        def product(height: int, inner: int, width: int) -> int:
            most_entries = _thin_entries() if _is_thin(height, width) else _BLOCK**2
            a, b, sums = (min(size, most_entries) for size in (height * inner, inner * width, height * width))
            return working_bytes(a + b, sums, lanes * _largest_matrix(height, inner, width), max(inner, width))

        def combination(count: int) -> int:
            entries = min(lanes * _largest_matrix(height, inner, width), _combined_entries(count))
            # Each piece's inputs and outputs are made while the last one's are still held.
            held = 2 * residue_bytes * count * entries
            return held + working_bytes(count**2, count * entries, count * max(entries, lanes * count), entries)

        # Fewer blocks are combined in longer pieces.
        counts = {min(1 << bits, blocks) for bits in range(blocks.bit_length() + 1)}
        return max(product(height, inner, width), *map(combination, counts))

    def convolve(self, a: Array, b: Array, p: int, out: Array) -> None:
        out[0] = transform.convolve(a[0], b[0], p)
