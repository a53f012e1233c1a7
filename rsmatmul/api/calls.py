from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import DTypeLike

from ..arguments import shown, whole_number
from ..arrays import Array
from ..engine.convolving import ConvolutionProblem
from ..engine.options import Options
from ..engine.problem import Problem, kind_for
from ..field.elementwise import MODULUS_LIMIT
from ..field.field import Field
from ..master.entry import compute
from ..operands.validation import as_operands, integer_matrices
from ..report import Progress, Report
from ..runtime import floating
from ..runtime import threads as thread_budget
from ..runtime.installation import warn_of_build_failure
from .clusters import transport_for
from .keywords import Keywords, refuse_unknown


@overload
def matmul(a: Any, b: Any, *, return_report: Literal[False] = False, **keywords: Unpack[Keywords]) -> Any: ...
@overload
def matmul(a: Any, b: Any, *, return_report: Literal[True], **keywords: Unpack[Keywords]) -> tuple[Any, Report]: ...
def matmul(
    a: Any,
    b: Any,
    *,
    modulus: int | None = Options.modulus,
    split: tuple[int, int] | None = Options.split,
    workers: int | None = Options.workers,
    cluster: Any = None,
    device: str | None = None,
    verify: bool = Options.verify,
    faults: int | None = Options.faults,
    decoder: str = Options.decoder,
    timeout: float | None = Options.timeout,
    audit: bool = Options.audit,
    retries: int = Options.retries,
    inject: Mapping[int, Any] | None = Options.inject,
    scheme: str = Options.scheme,
    inner: int = Options.inner,
    secret: str | None = Options.secret,
    colluders: int | None = Options.colluders,
    precision: int | None = Options.precision,
    dtype: DTypeLike | None = Options.dtype,
    nan_policy: str = Options.nan_policy,
    out: Any = Options.out,
    memory: float | str | None = Options.memory,
    checkpoint: str | os.PathLike[str] | None = Options.checkpoint,
    progress: Callable[[Progress], object] | bool | None = Options.progress,
    return_report: bool = False,
) -> Any:
    """Compute the exact product `a @ b` on workers that may be slow, dead or lying.

    Args:
        a: A vector, a matrix or a stack of matrices, as for `numpy.matmul`. It may lie on disk.
        b: The right operand, of the same forms.
        modulus: Give the product mod this number. Without it, integers are exact and floats are correctly rounded.
        split: The numbers (m, n) of row blocks of a and of column blocks of b. The default fits the shapes and workers.
            If it needs more results than there are workers, each is dealt another share whenever it is free.
        workers: The number N of workers. The default is the cluster's size, or else two more than the threshold.
        cluster: One of this package's clusters, an Executor or a Dask Client. The default is threads.
        device: Where the workers multiply: "cpu", "cuda", or one GPU such as "cuda:1". The default is the cluster's
            own device, and without a cluster the CPU.
        verify: Check every result, and the product, against the inputs.
        faults: Accept only once threshold + faults results agree. Without `verify`, the default is half the spare
            workers, rounded up.
        decoder: "gao", "berlekamp-welch" or "collaborative".
        timeout: The seconds after which workers that have not answered are missing.
        audit: Hear every worker, until the timeout, so that every liar is named.
        retries: How many more times each share may be given to another worker.
        inject: Misbehaviour by worker index, from `rsmatmul.adversary`.
        scheme: "polynomial", "uncoded", "replication", "mds", "product" or "random".
        inner: Split the inner dimension into this many parts too.
        secret: "a", "b" or "both": hide these operands from the workers, at the price of a higher threshold. Secret
            floats need `precision`, and secret Python integers a `modulus`.
        colluders: Any this many workers together learn nothing of a secret. The default is 1.
        precision: Keep this many bits of each row of a and column of b, if they are floats.
        dtype: The result's type. `object` gives Python integers.
        nan_policy: "raise" refuses NaN and infinity in the operands, and "propagate" passes them on.
        out: Where the result goes: anything of its shape that takes slice assignment.
        memory: The most that this process allocates for the call, in bytes or as in "2GB".
        checkpoint: A path. With `out`, a second call goes on where the first stopped.
        progress: A function that gets a `Progress` for each worker heard, or True for a bar.
        return_report: Return the `Report` too.

    Returns:
        The product, or `out` if that was given. With `return_report`, a pair of that and the report.

    Raises:
        NotEnoughResults: Too few workers answered.
        CorruptionDetected: Some results are wrong, and the rest are too few to make up for them.
        ValueError, TypeError: An operand or a keyword is not valid.
        OverflowError: An entry of the product does not fit the result's type.
        MemoryError: The result, or the smallest tile, does not fit the memory. Or the GPU is full.
        ImportError, OSError: `device` names a GPU, and CuPy is not installed or the GPU cannot be used.

    Examples:
        >>> rs.matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]]).tolist()
        [[19, 22], [43, 50]]
    """
    arguments = locals()
    options = Options(**{name: arguments[name] for name in Options.__dataclass_fields__})
    return compute(Problem, a, b, lambda: options, transport_for(cluster, device), return_report)


@overload
def convolve(a: Any, b: Any, *, return_report: Literal[False] = False, **keywords: Unpack[Keywords]) -> Any: ...
@overload
def convolve(a: Any, b: Any, *, return_report: Literal[True], **keywords: Unpack[Keywords]) -> tuple[Any, Report]: ...
def convolve(a: Any, b: Any, *, return_report: bool = False, **keywords: Unpack[Keywords]) -> Any:
    """Compute the exact full convolution of two vectors on workers that may be slow, dead or lying.

    Args:
        a: A vector that is not empty.
        b: Another such vector.
        return_report: Return the `Report` too.
        keywords: Those of `matmul`, but for `inner` and `checkpoint`. With `split=(m, n)`, any m + n - 1 results are
            enough, unless there is a secret. Workers convolve on their CPUs, whatever their `device`.

    Returns:
        The convolution, of length len(a) + len(b) - 1. With `return_report`, a pair of that and the report.

    Raises:
        DecodingError: The workers' results do not establish the answer.
        ValueError, TypeError, OverflowError, MemoryError: These have the same causes as in `matmul`.

    Examples:
        >>> rs.convolve([1, 2, 3], [1, 1]).tolist()
        [1, 3, 5, 3]
    """
    refuse_unknown("convolve", keywords, Keywords)
    settings: dict[str, Any] = dict(keywords)
    transport = transport_for(settings.pop("cluster", None), settings.pop("device", None))
    return compute(ConvolutionProblem, a, b, lambda: Options(**settings), transport, return_report)


def describe(a: Any, b: Any, convolution: bool = False, **keywords: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and the type of a call's result, or raise as the call would for them. No data is read."""
    for name in ("cluster", "device", "checkpoint"):
        keywords.pop(name, None)
    options = Options(**keywords).checked()
    left, right = as_operands(a, b, contracted=not convolution)
    shapes, _ = (ConvolutionProblem if convolution else Problem).arrange(left.shape, right.shape)
    return shapes.result.shape, kind_for(left.form, right.form, options).dtype


def modmatmul(a: Any, b: Any, modulus: int, threads: int | None = None) -> Array:
    """Compute `a @ b` mod a number with a worker's kernel alone, without coding or checks.

    Args:
        a: A matrix or a vector of integers.
        b: Another matrix or vector of integers.
        modulus: Any number from 2 to 2^63 - 1.
        threads: The most threads to use. The default is the number that NumPy's BLAS may use.

    Returns:
        The product's residues, as int64.

    Raises:
        ValueError: The shapes do not fit, or the modulus is out of range.
        TypeError: An operand does not hold integers.

    Examples:
        >>> rs.modmatmul([[2, 3]], [[4], [5]], 7).tolist()
        [[2]]
    """
    p = whole_number("modulus", modulus, least=2)
    if p >= MODULUS_LIMIT:
        raise ValueError(f"modmatmul takes a modulus below 2^63, not {shown(p)}; matmul takes any")
    left, right, shape = integer_matrices(a, b, p)
    warn_of_build_failure()
    field = Field(p)
    limit = None if threads is None else whole_number("threads", threads, least=1)
    with floating.default_environment(subnormals=False), thread_budget.limited(limit):
        # The residues are made afresh, so each entry is read once even if another thread changes it.
        product: Array = field.small_matmul(field.reduce(left), field.reduce(right))
    result: Array = product.reshape(shape)[()]
    return result
