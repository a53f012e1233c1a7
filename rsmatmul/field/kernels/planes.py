"""Turn a product mod p into a few products of 8-bit or 16-bit matrices.

Each operand is turned into planes of small integers, pairs of planes are multiplied with 32-bit
sums, and the sums are folded back with weights mod p. There are two ways to make planes:

- digits: x = x0 + 256 x1, and every digit of a meets every digit of b. Best for p up to 2^16;
- residues: x mod m for coprime small m, and like meets like. The Chinese remainder theorem then
  gives the integer sum. The count grows with the bits of p, not with their square.

A `PackedProduct` is a plan, as data that `c/native/packed.h` or `cuda/` carries out. Its overflow bounds are derived
here.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array

_SUM_LIMIT = (1 << 31) - 1


class DotProduct(NamedTuple):
    """A dot product is an instruction that multiplies elements of a by elements of b, and adds them to 32-bit sums."""

    element_bytes: int
    a_is_signed: bool
    b_is_signed: bool
    #: A packed row has at most this many bytes. With more, a block of b would leave a CPU's second-level cache.
    row_bytes: int = 4096
    #: Folding one sum back costs as much as about this many 8-bit multiply-adds.
    fold_cost: int = 64

    def depth(self, largest_term: int) -> int:
        return min(_SUM_LIMIT // largest_term, self.row_bytes // self.element_bytes)


SHORTS, MIXED_BYTES, UNSIGNED_BYTES = DotProduct(2, True, True), DotProduct(1, False, True), DotProduct(1, False, False)
# A GPU writes each sum to its memory and reads it back: 8 bytes at 3 10^12 a second, against 8 10^14 multiply-adds.
TENSOR_CORES = DotProduct(1, True, True, row_bytes=(1 << 17) - 16, fold_cost=2048)


class Packing(NamedTuple):
    """A packing says how one operand becomes planes. Residues above `top` stand for x - p.

    Each row of `planes` is (w0, w1, bias, m, low). With x = x0 + 2^32 x1, the plane's entry is
    low + (floor(w0 x0 + w1 x1 + bias) mod m).
    """

    top: int
    planes: Array
    outlier: int = 0  # The planes cannot hold this one residue.
    loss: int = 0  # The outlier exceeds its packed value by this much, which is 0 where every residue fits.


class PackedProduct(NamedTuple):
    """A packed product is a plan. Each row of its `products` is (plane of a, plane of b, m or 0, weight)."""

    element_bytes: int
    depth: int  # One 32-bit sum may take this many terms.
    a: Packing
    b: Packing
    products: Array
    residue_range: int  # This is the product of all m, mod p, or 0 for digits.

    def cost(self, inner: int, instruction: DotProduct) -> float:
        """Return the work for one entry, in 8-bit multiply-adds."""
        folds = -(-inner // self.depth)
        return len(self.products) * (self.element_bytes * inner + instruction.fold_cost * folds)

    @property
    def packed_bytes(self) -> int:
        return self.element_bytes * max(len(self.a.planes), len(self.b.planes))


def _digit_side(p: int, bits: int, count: int, signed: bool) -> tuple[Packing, int] | None:
    """Return a packing into `count` digits of `bits` bits and their largest magnitude, if they hold residues mod p."""
    base = 1 << bits
    if p > base**count + 1:
        return None
    low = -(base // 2) if signed else 0
    # Adding `bias` makes signed digits plain ones: they hold -bias .. base^count - bias - 1.
    bias = -low * sum(base**i for i in range(count))
    top = min(base**count - bias - 1, p - 1) if signed else p - 1
    largest_digit = -low if signed else base - 1
    if signed and count == 1 and p < base:  # The digit is then the centred residue, which allows a longer sum.
        top = largest_digit = p // 2
    planes = [(1 / base**i, 0, bias / base**i, base, low) for i in range(count)]
    side = Packing(top, np.array(planes, np.float64))
    # p = 65537 has one residue too many. It wraps by 2^16 = -1 (mod p), which c/native/outliers.h corrects.
    if p > base**count:
        side = side._replace(outlier=top + 1, loss=1) if signed else side._replace(outlier=p - 1, loss=p - 1)
    return side, largest_digit


def _digit_layouts(p: int, element_bytes: int) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    if element_bytes == 1:
        yield (8, 1), (8, 1)
        yield (8, 2), (8, 2)
        return
    bits = max((p - 1).bit_length(), 2)
    yield (16, 1), (8, 2)
    if bits <= 13:
        yield (bits, 1), (bits, 1)
    yield (16, 1), (9, 2)
    if bits <= 26:
        half = -(-bits // 2)
        yield (half, 2), (half, 2)


def _digit_plans(p: int, instruction: DotProduct) -> Iterator[PackedProduct]:
    element_bytes = instruction.element_bytes
    for (a_bits, a_count), (b_bits, b_count) in _digit_layouts(p, element_bytes):
        left = _digit_side(p, a_bits, a_count, instruction.a_is_signed)
        right = _digit_side(p, b_bits, b_count, instruction.b_is_signed)
        if left is None or right is None:
            continue
        (a, largest_in_a), (b, largest_in_b) = left, right
        pairs = itertools.product(range(a_count), range(b_count))
        products = [(i, j, 0, pow(2, a_bits * i + b_bits * j, p)) for i, j in pairs]
        depth = instruction.depth(largest_in_a * largest_in_b)
        yield PackedProduct(element_bytes, depth, a, b, np.array(products), 0)


def _residue_plans(p: int, instruction: DotProduct) -> Iterator[PackedProduct]:
    element_bytes, a_is_signed, b_is_signed, _, _ = instruction
    largest = 256 if element_bytes == 1 else 4096
    # A signed residue lies in [-m/2, m/2), and an unsigned one in [0, m).
    largest_term = math.prod(largest // 2 if signed else largest - 1 for signed in (a_is_signed, b_is_signed))
    most = instruction.depth(largest_term)
    moduli: list[int] = []
    for candidate in range(largest, 1, -1):
        if any(math.gcd(candidate, m) > 1 for m in moduli):
            continue
        moduli.append(candidate)
        whole = math.prod(moduli)
        # Centred operands give |sum| <= depth (p // 2)^2. The fold finds the multiple of `whole`
        # by rounding an estimate good to 2^-19, so the sum must stay clear of whole / 2.
        depth = min(whole * 499 // 1000 // (p // 2) ** 2, most)
        if depth == 0:
            continue
        a_planes, b_planes = [], []
        for m in moduli:
            # Carrying (whole / m)^-1 in a's planes saves the fold a multiplication.
            factor = pow(whole // m, -1, m)
            a_low, b_low = (-(m // 2) if signed else 0 for signed in (a_is_signed, b_is_signed))
            a_planes.append((factor, (factor << 32) % m, -a_low, m, a_low))
            b_planes.append((1, (1 << 32) % m, -b_low, m, b_low))
        a, b = (Packing(p // 2, np.array(planes, np.float64)) for planes in (a_planes, b_planes))
        products = np.array([(t, t, m, whole // m % p) for t, m in enumerate(moduli)])
        yield PackedProduct(element_bytes, depth, a, b, products, whole % p)
        if depth == most:
            return


@lru_cache(maxsize=256)
def _plans(p: int, instructions: tuple[DotProduct, ...]) -> list[PackedProduct]:
    makers = itertools.product((_digit_plans, _residue_plans), instructions)
    return [plan for make, instruction in makers for plan in make(p, instruction)]


@lru_cache(maxsize=1024)
def cheapest(p: int, inner: int, instructions: tuple[DotProduct, ...], outliers: bool = True) -> PackedProduct:
    """Return the plan with the least work. With `outliers`, it may leave one residue to be corrected afterwards."""
    plans = (plan for plan in _plans(p, instructions) if outliers or not (plan.a.loss or plan.b.loss))
    return min(plans, key=lambda plan: plan.cost(inner, instructions[0]))
