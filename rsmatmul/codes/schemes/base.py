"""What every scheme provides.

All schemes are linear: share i is sum_j left[i, j] A_j and sum_k right[i, k] B_k. Blocks are
numbered row by row, m x inner of them for a and inner x n for b. A secret operand's masks count as further blocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from ...arguments import shown
from ...arrays import Array
from ...caching import cached
from ...field.field import Field
from ...field.kernels.contract import Blocks
from ...field.lanes import Lanes
from ...field.linalg import invert, null_space, row_reduce
from ...lazy import lazy
from ...reedsolomon.points import Points, default_points
from ...report import Report
from ..secrecy import NO_SECRECY, Secrecy

_MOST_TRANSFORMED_LANES = 32


@dataclass(frozen=True)
class Group:
    """The results of these shares form a Reed-Solomon codeword with k coefficients, at positions 0, 1 and so on."""

    members: range
    k: int
    outputs: Sequence[int]  # The codeword yields these blocks of the product.
    degrees: Sequence[int]  # Each of those blocks is the coefficient of this degree.

    def count(self, shares: Collection[int]) -> int:
        return sum(member in shares for member in self.members)

    def results_by_position(self, results: Mapping[int, Array]) -> dict[int, Array]:
        return {position: results[worker] for position, worker in enumerate(self.members) if worker in results}


@cached
def points_of(field: Field, values: tuple[int, ...] | int, first: int = 0) -> Points:
    """Return the given evaluation points, or so many `default_points`. Their barycentric weights are cached too."""
    return Points(field, default_points(field, values, first) if isinstance(values, int) else values)


@dataclass(frozen=True)
class Scheme(ABC):
    """A scheme codes a product with a given split in a given number of shares. Nothing in it depends on the data."""

    name: ClassVar[str]
    #: Only some schemes can have `inner` above 1.
    splits_inner: ClassVar[bool] = False
    #: A scheme has cheap spares if its threshold does not grow with the number of workers.
    has_cheap_spares: ClassVar[bool] = False
    #: A scheme keeps secrets if it can encode an operand with masks.
    keeps_secrets: ClassVar[bool] = False
    m: int
    n: int
    shares: int
    inner: int = 1
    is_convolution: bool = False  # A convolution needs the blocks (j, k) with equal j + k only as a sum.
    secrecy: Secrecy = NO_SECRECY
    _: KW_ONLY
    #: Unless this is 0, the shares are dealt to so many workers, each of which takes several.
    dealt_to: int = 0

    def __post_init__(self) -> None:
        if self.inner > 1 and not self.splits_inner:
            raise ValueError(f"the {self.name} scheme cannot split the inner dimension; use scheme='polynomial'")
        if self.is_secret and not self.keeps_secrets:
            raise ValueError(f"the {self.name} scheme has no masks, and keeps no secret; use scheme='polynomial'")
        if self.shares < self.min_results:
            split = f"{shown(self.m)} x {shown(self.n)}" + f" with inner={shown(self.inner)}" * (self.inner > 1)
            remedy = "add workers or use a smaller split"
            if self.is_secret:
                split += f" with {self.secrecy.as_keywords}"
                is_split = self.m * self.n * self.inner > 1
                remedy = "add workers, use a smaller split or hide less" if is_split else "add workers or hide less"
                remedy += ", since a worker with several shares could cancel their masks"
            demand = f"the {self.name} scheme needs at least {shown(self.min_results)} workers for the split {split}"
            raise ValueError(f"{demand}, but has {shown(self.shares)}; {remedy}")

    @lazy
    def workers(self) -> int:
        return self.dealt_to or self.shares

    @lazy
    def is_secret(self) -> bool:
        return self.secrecy.secret is not None

    def empty_report(self) -> Report:
        report = Report((), (), (), False, self.threshold, scheme=self.name, split=(self.m, self.n), inner=self.inner)
        return replace(report, secret=self.secrecy.secret, colluders=self.secrecy.colluders)

    @classmethod
    def usual_shares(cls, m: int, n: int, inner: int, is_convolution: bool, secrecy: Secrecy) -> int:
        return m * n + 2

    @classmethod
    def usable_shares(cls, m: int, n: int, available: int) -> int:
        return available

    @property
    def min_results(self) -> int:
        return self.m * self.n

    @property
    @abstractmethod
    def threshold(self) -> int:
        """Return the recovery threshold: any this many results determine the product."""

    @property
    @abstractmethod
    def point_count(self) -> int:
        """Return how many distinct elements the field must have."""

    @property
    def groups(self) -> Sequence[Group]:
        """Return the Reed-Solomon codewords among the results. Without any, the code alone checks nothing."""
        return ()

    @lazy
    def outputs(self) -> list[tuple[int, int]]:
        """Return the (block row, block column) of each block of the product that `recover` writes."""
        return [(j, k) for j in range(self.m) for k in range(self.n)]

    def block_pairs(self, output: int) -> list[tuple[int, int]]:
        j, k = self.outputs[output]
        return [(j * self.inner + step, step * self.n + k) for step in range(self.inner)]

    @lazy
    def pairs_of_outputs(self) -> list[list[tuple[int, int]]]:
        return [self.block_pairs(output) for output in range(len(self.outputs))]

    def points(self, field: Field) -> Points:
        return points_of(field, self.point_count)

    @abstractmethod
    def make_weights(self, field: Field) -> tuple[Array, Array]:
        """Compute the encoding matrices `left` and `right` over a field. The function `weights` caches them."""

    @abstractmethod
    def decodable(self, field: Field, shares: Collection[int]) -> bool:
        """Tell whether these shares' results determine the product."""

    def recover(self, lanes: Lanes, results: Mapping[int, Array], outs: Blocks) -> None:
        """Write the outputs from results that are right and decodable. The lane is every array's first axis."""
        decoding = lanes.by_prime(lambda p: self._decoding_matrix(Field(p), list(results)))
        lanes.combine(decoding, list(results.values()), outs)

    def _decoding_matrix(self, field: Field, shares: list[int]) -> Array:
        """Return each output as a combination of the results. Which results it needs may depend on the prime."""
        generator, decoding = self.generator(field)[shares], np.zeros((self.min_results, len(shares)), np.int64)
        _, chosen = row_reduce(field, generator.T)
        decoding[:, chosen] = invert(field, generator[chosen])
        return decoding

    def generator(self, field: Field) -> Array:
        """Return the generator matrix, whose row i gives worker i's result as a combination of all products A_j B_k."""
        return pair_weights(field, *weights(self, field))

    def forged_codeword(self, field: Field, liars: Collection[int]) -> Array:
        """Return a codeword that is zero for as many of the first honest workers as can be, but not for all liars."""
        candidates = self.generator(field).T
        for worker in sorted(set(range(self.shares)).difference(liars)):
            narrowed = field.small_matmul(null_space(field, candidates[:, [worker]].T), candidates)
            if narrowed[:, list(liars)].any():
                candidates = narrowed
        word: Array = candidates[np.count_nonzero(candidates[:, list(liars)], axis=1).argmax()]
        return word


@cached
def weights(scheme: Scheme, field: Field) -> tuple[Array, Array]:
    return scheme.make_weights(field)


def pair_weights(field: Field, left: Array, right: Array) -> Array:
    return field.multiply(left[:, :, None], right[:, None, :]).reshape(len(left), -1)


class GroupedScheme(Scheme):
    """The results of a grouped scheme fall into separate Reed-Solomon codewords, of which the first is the longest."""

    @lazy
    def threshold(self) -> int:
        # The worst order leaves one group a result short until everyone else has answered.
        return max(self.shares - len(group.members) + group.k for group in self.groups)

    @property
    def point_count(self) -> int:
        return len(self.groups[0].members)

    def decodable(self, field: Field, shares: Collection[int]) -> bool:
        return len(shares) >= self.threshold or all(group.count(shares) >= group.k for group in self.groups)

    def recover(self, lanes: Lanes, results: Mapping[int, Array], outs: Blocks) -> None:
        for group in self.groups:
            self._interpolate(lanes, group, group.results_by_position(results), [outs[x] for x in group.outputs])

    def _interpolate(self, lanes: Lanes, group: Group, words: Mapping[int, Array], outs: Blocks) -> None:
        subset = tuple(sorted(words)[: group.k])
        # The transform takes one lane at a time, which suits all jobs but those with many lanes to a prime.
        are_few = len(lanes) <= _MOST_TRANSFORMED_LANES
        if are_few and self.points(Field(lanes.primes[0])).suits_transform(subset, group.degrees):
            for lane, field in enumerate(lanes.fields):
                lane_words = {position: words[position][lane] for position in subset}
                self.points(field).interpolate(lane_words, group.k, group.degrees, [out[lane] for out in outs])
            return
        by_prime = _decoding(self, lanes.primes, subset, tuple(group.degrees))
        lanes.combine(lanes.spread(by_prime), [words[position] for position in subset], outs)

    def forged_codeword(self, field: Field, liars: Collection[int]) -> Array:
        points, word = self.points(field), np.zeros(self.shares, np.int64)
        for group in self.groups:
            honest = [position for position, worker in enumerate(group.members) if worker not in liars]
            gaps = field.subtract(points.x[: len(group.members)], points.x[honest[: group.k - 1], None])
            word[group.members] = field.product(gaps)
        return word


@cached
def _decoding(scheme: Scheme, primes: tuple[int, ...], subset: tuple[int, ...], degrees: tuple[int, ...]) -> Array:
    """Return for each prime the matrix from a polynomial's values on `subset` to its coefficients of `degrees`."""
    return np.array([scheme.points(Field(p)).interpolation(subset)[list(degrees)] for p in primes])
