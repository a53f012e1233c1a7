from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import flag, shown, whole_number
from ..arrays import Array
from ..codes.acceptance import Acceptance, AcceptanceRule
from ..codes.encoding import Encoder
from ..codes.job import Job
from ..codes.matrix_product import MatrixProduct
from ..codes.polynomial_code import Task
from ..codes.schemes.polynomial import PolynomialScheme
from ..codes.secrecy import Secrecy
from ..display.words import hidden_from
from ..field.field import prime_field
from ..field.lanes import Lanes
from ..operands.overlap import Provenance
from ..operands.validation import as_operands, integer_matrices
from ..reedsolomon.points import check_count
from ..runtime import floating
from .reed_solomon import Decoded


class PolynomialCode:
    """A polynomial code encodes products for workers that the caller reaches in a way of their own.

    Args:
        m: The number of row blocks of a.
        n: The number of column blocks of b.
        workers: The number N of shares.
        modulus: A prime below 2^63.
        points: Each worker's evaluation point. The default is roots of unity if there are enough, else 0, 1, 2...
            With a secret no point may be 0, and the default is then 1, 2, 3...
        alpha: Block j of a gets the exponent j alpha.
        beta: Block k of b gets the exponent k beta. The default is m, which gives the least threshold, mn. With a
            secret, leave out both alpha and beta for the least threshold.
        inner: Split the inner dimension into this many parts too.
        secret: "a", "b" or "both": hide these operands from the workers. Each worker must get only its own task.
        colluders: Any this many tasks of a job together say nothing of a secret. The default is 1.

    Raises:
        ValueError: The modulus is no prime, the workers are too few, points or exponents collide, or a
            secret meets the point 0.

    Examples:
        >>> code = rs.PolynomialCode(m=2, n=2, workers=6, modulus=65537)
        >>> code.threshold, code.detects, code.corrects
        (4, 2, 1)
    """

    def __init__(
        self,
        m: int,
        n: int,
        workers: int,
        modulus: int,
        points: Iterable[int] | None = None,
        *,
        alpha: int = 1,
        beta: int | None = None,
        inner: int = 1,
        secret: str | None = None,
        colluders: int | None = None,
    ) -> None:
        m, n, workers = whole_number("m", m, 1), whole_number("n", n, 1), whole_number("workers", workers, 1)
        self._field = prime_field(modulus)
        check_count(self._field, workers)
        chosen = None if points is None else tuple(whole_number("a point", point) for point in points)
        if chosen is not None and len(chosen) != workers:
            raise ValueError(f"each worker needs one point, but there are {workers} workers and {len(chosen)} points")
        steps = whole_number("alpha", alpha, 0), whole_number("beta", m if beta is None else beta, 0)
        inner, secrecy = whole_number("inner", inner, 1), Secrecy.checked(secret, colluders)
        given = None if steps[0] == 1 and beta is None else steps
        self._scheme = PolynomialScheme(m, n, workers, inner, secrecy=secrecy, chosen_steps=given, chosen_points=chosen)
        with floating.default_environment(subnormals=False):
            self.points: tuple[int, ...] = tuple(self._scheme.points(self._field).x.tolist())
        self.m, self.n, self.workers, self.modulus = m, n, workers, self._field.p
        self.threshold, self.secret, self.colluders = self._scheme.threshold, secrecy.secret, secrecy.colluders
        #: The code alone detects, or corrects, at most so many wrong results.
        self.detects, self.corrects = workers - self.threshold, (workers - self.threshold) // 2

    def __repr__(self) -> str:
        code = f"{self.m} x {self.n} mod {self.modulus}: any {self.threshold} of {self.workers}"
        hidden = f"; hides {hidden_from(self.secret, self.colluders)}" if self.secret else ""
        return f"<PolynomialCode {code}{hidden}>"

    def encode(self, a: ArrayLike, b: ArrayLike) -> EncodedJob:
        """Encode the product `a @ b`. Later changes to the operands do not reach the job.

        Args:
            a: A matrix or a vector of integers.
            b: Another matrix or vector of integers.

        Returns:
            A job, whose `tasks[i]` is worker i's picklable task, and whose `decode` takes the results.

        Raises:
            ValueError, TypeError: The shapes do not fit, or an operand does not hold integers.

        Examples:
            >>> job = rs.PolynomialCode(1, 1, 2, 7).encode([[2]], [[5]])
            >>> job.tasks[0]().tolist()
            [[3]]
        """
        with floating.default_environment(subnormals=False):
            operands, secret = as_operands(a, b), self._scheme.secrecy.secret
            if secret in ("a", "b") and Provenance(operands[0]).is_shared_by(operands[1]):
                why = f"a and b share their storage, so secret={secret!r} would hide nothing"
                raise ValueError(f"{why}; make the code with secret='both'")
            left, right, shape = integer_matrices(*operands, self._field.p)
            operation, lanes = MatrixProduct(left.shape, right.shape, self._scheme), Lanes([self._field.p])
            of_a = Encoder(self._scheme, 0, lanes, partial(operation.left.reduce, self._field, left))
            of_b = Encoder(self._scheme, 1, lanes, partial(operation.right.reduce, self._field, right))
            for encoder in (encoders := (of_a, of_b)):
                _ = encoder.blocks  # The operands are read now, before they can change.
        return EncodedJob(Job(operation, lanes, encoders), shape)


class _Tasks(Sequence[Task]):
    def __init__(self, job: Job) -> None:
        self._job = job

    def __len__(self) -> int:
        return self._job.scheme.workers

    @overload
    def __getitem__(self, index: int) -> Task: ...
    @overload
    def __getitem__(self, index: slice) -> list[Task]: ...
    def __getitem__(self, index: int | slice) -> Task | list[Task]:
        if isinstance(index, slice):
            return [self[worker] for worker in range(len(self))[index]]
        job, worker = self._job, range(len(self))[index]
        with floating.default_environment(subnormals=False):
            left, right = (encoder.own_share(worker)[0] for encoder in job.encoders)
        return Task(left, right, job.lanes.moduli[0])


class EncodedJob:
    """An encoded job is one product under a `PolynomialCode`. `tasks[i]` is worker i's task, built on demand."""

    def __init__(self, job: Job, shape: tuple[int, ...]) -> None:
        self._job, self._shape = job, shape
        self.tasks: Sequence[Task] = _Tasks(job)

    def decode(
        self,
        results: Mapping[int, object] | Iterable[tuple[int, object]],
        verify: bool = True,
        faults: int | None = None,
        decoder: str = "gao",
    ) -> Decoded[dict[int, Array]]:
        """Decode the product from the workers' results, all of which are examined.

        Args:
            results: A dict, or pairs, of a worker's index and its result.
            verify: Check every result, and the product, against the inputs.
            faults: Accept only if threshold + faults results agree.
            decoder: "gao", "berlekamp-welch" or "collaborative".

        Returns:
            An object with the product as its `value`, in int64, the wrong workers as `faulty`, and their `locator`. Its
            `errors` map each of those whose result has the right shape to that less the true one.

        Raises:
            DecodingError: The results do not establish the product.
            ValueError, TypeError: A worker's index or a keyword is not valid.

        Examples:
            >>> job = rs.PolynomialCode(m=2, n=2, workers=6, modulus=65537).encode([[1, 2], [3, 4]], [[5, 6], [7, 8]])
            >>> job.decode({i: job.tasks[i]() for i in (0, 2, 3, 5)}).value.tolist()
            [[19, 22], [43, 50]]
        """
        verify = AcceptanceRule.verify if verify is None else flag("verify", verify)
        given = self._by_worker(results)
        if not verify and len(given) > self._job.scheme.min_results:
            # The results are read once to see that they agree and again to decode, and must not change in between.
            # With `verify`, the decoded product is checked itself.
            given |= self._copies(given)
        with floating.default_environment(subnormals=False):
            rule = AcceptanceRule(verify, faults, decoder, audit=True)
            rule.check(self._job.scheme)
            acceptance = Acceptance(self._job, rule, given)
            for worker, result in given.items():
                acceptance.answer(worker, result)
            (value,) = acceptance.confirm(acceptance.decode(np.dtype(np.int64)))
            faulty, points = acceptance.report().faulty, self._job.scheme.points(self._job.lanes.fields[0])
        errors = partial(self._errors, self._copies({worker: given[worker] for worker in faulty})) if faulty else dict
        return Decoded(np.ascontiguousarray(value, np.int64).reshape(self._shape)[()], faulty, points, errors)

    def _errors(self, lies: Mapping[int, Array]) -> dict[int, Array]:
        field, sent = self._job.lanes.fields[0], {worker: self._job.as_residues(x)[0] for worker, x in lies.items()}
        pairs = {worker: np.array([x, self.tasks[worker]()], np.int64) for worker, x in sent.items() if x is not None}
        return {worker: field.subtract(*pair) for worker, pair in pairs.items()}

    def _copies(self, results: Mapping[int, object]) -> dict[int, Array]:
        """Copy the results that are arrays. Those of the usual form share one allocation, which is far faster."""
        shape, dtype = self._job.result_shape, self._job.lanes.dtype
        storage = np.empty((len(results), *shape), dtype)
        copies = {}
        for copy, (worker, result) in zip(storage, results.items(), strict=True):
            if isinstance(result, np.ndarray) and (result.shape, result.dtype) == (shape, dtype):
                copy[...], copies[worker] = result, copy
            elif isinstance(result, np.ndarray):
                copies[worker] = result.copy()
        return copies

    def _by_worker(self, results: Mapping[int, object] | Iterable[tuple[int, object]]) -> dict[int, object]:
        if isinstance(results, list | tuple) and any(isinstance(item, np.ndarray) for item in results):
            raise TypeError("results must say which worker each is from; pass a dict from worker to result")
        given: dict[int, object] = {}
        for index, result in results.items() if isinstance(results, Mapping) else results:
            worker = whole_number("a worker's index", index)
            if not 0 <= worker < len(self.tasks):
                raise ValueError(f"a worker's index must be from 0 to {len(self.tasks) - 1}, not {shown(worker)}")
            if worker in given:
                raise ValueError(f"worker {worker} has two results; give one")
            given[worker] = result
        return given
