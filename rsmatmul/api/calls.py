"""`matmul`, `convolve` and `modmatmul`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack, overload

from numpy.typing import ArrayLike, DTypeLike

from ..arguments import whole_number
from ..codes.convolution import Convolution
from ..codes.matrix_product import MatrixProduct
from ..codes.operation import Operation
from ..field.elementwise import MODULUS_LIMIT, Array
from ..field.field import Field
from ..field.machine import threads as thread_budget
from ..operands.door import as_integers
from ..report import Progress, Report
from .clusters import transport_for
from .driver import Call
from .operands import factors
from .options import Coding, Keywords, RunKeywords, Running, StoreKeywords, refuse_unknown


def _run(kind: type[Operation], a: ArrayLike, b: ArrayLike, keywords: Mapping[str, Any]) -> tuple[Any, Report]:
    store, run = (
        {key: keywords[key] for key in group.__annotations__ if key in keywords}
        for group in (StoreKeywords, RunKeywords)
    )
    left, right, shape = factors(kind, a, b)
    transport = transport_for(keywords.get("cluster"))
    (rows, terms), columns = left.values.shape, right.values.shape[1]
    sizes = (terms, 1, columns) if kind.overlapping else (rows, terms, columns)
    coding = Coding.checked(sizes, transport.size, overlapping=kind.overlapping, faults=run.get("faults"), **store)
    return Call(coding, Running.checked(coding.scheme, **run), transport).run(kind, left, right, shape)


@overload
def matmul(
    a: ArrayLike, b: ArrayLike, *, return_report: Literal[False] = False, **keywords: Unpack[Keywords]
) -> Any: ...
@overload
def matmul(
    a: ArrayLike, b: ArrayLike, *, return_report: Literal[True], **keywords: Unpack[Keywords]
) -> tuple[Any, Report]: ...
def matmul(
    a: ArrayLike,
    b: ArrayLike,
    *,
    modulus: int | None = None,
    split: tuple[int, int] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    verify: bool = True,
    faults: int | None = None,
    decoder: str = "gao",
    timeout: float | None = None,
    audit: bool = False,
    inject: Mapping[int, Any] | None = None,
    scheme: str = "polynomial",
    inner: int = 1,
    precision: int | None = None,
    dtype: DTypeLike | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
    return_report: bool = False,
) -> Any:
    """The exact product a @ b, from workers that may be slow, dead or lying; or a `DecodingError`.

    Args:
        modulus: Give the product mod this number. Without it, integers are exact and floats are
            correctly rounded.
        split: (m, n), the row blocks of a and the column blocks of b. The default is (2, 2), or
            one fitted to the workers given.
        workers: N. The default is the cluster's size, or else two more than the threshold.
        cluster: One of this package's clusters, an Executor or a Dask Client. The default is threads.
        verify: Check every result, and the product, against the inputs.
        faults: Accept only once threshold + faults results agree. Without `verify`, the default is
            half the spare workers, rounded up.
        decoder: "gao", "berlekamp-welch" or "collaborative".
        timeout: Seconds after which workers that have not answered are missing.
        audit: Hear every worker, until the timeout, so that every liar is named.
        inject: Misbehaviour by worker index; see `rsmatmul.adversary`.
        scheme: "polynomial", "uncoded", "replication", "mds", "product" or "random".
        inner: Split the inner dimension into this many parts too.
        precision: Keep this many bits of each row of a and column of b, if they are floats.
        dtype: The result's type. `object` gives Python integers.
        progress: A function that gets a `Progress` for each worker heard, or True to print them.
        return_report: Return (product, report).

    >>> matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]]).tolist()
    [[19, 22], [43, 50]]
    """
    outcome = _run(MatrixProduct, a, b, dict(locals()))
    return outcome if return_report else outcome[0]


@overload
def convolve(
    a: ArrayLike, b: ArrayLike, *, return_report: Literal[False] = False, **keywords: Unpack[Keywords]
) -> Any: ...
@overload
def convolve(
    a: ArrayLike, b: ArrayLike, *, return_report: Literal[True], **keywords: Unpack[Keywords]
) -> tuple[Any, Report]: ...
def convolve(a: ArrayLike, b: ArrayLike, *, return_report: bool = False, **keywords: Unpack[Keywords]) -> Any:
    """The full convolution of two vectors. It takes `matmul`'s keywords, but for `inner`.

    With `split=(m, n)`, any m + n - 1 results are enough.

    >>> convolve([1, 2, 3], [1, 1]).tolist()
    [1, 3, 5, 3]
    """
    refuse_unknown("convolve", keywords, Keywords)
    outcome = _run(Convolution, a, b, keywords)
    return outcome if return_report else outcome[0]


def modmatmul(a: ArrayLike, b: ArrayLike, modulus: int, threads: int | None = None) -> Array:
    """a @ b mod a number below 2^63, as int64: a worker's kernel by itself, with no coding or checks.

    `threads` defaults to the number that NumPy's BLAS may use.

    >>> modmatmul([[2, 3]], [[4], [5]], 7).tolist()
    [[2]]
    """
    p = whole_number("modulus", modulus, least=2)
    if p >= MODULUS_LIMIT:
        raise ValueError(f"modmatmul takes a modulus below 2^63, not {p}; matmul takes any")
    left, right, shape = MatrixProduct.as_matrices(as_integers("a", a), as_integers("b", b))
    field = Field(p)
    with thread_budget.limited(None if threads is None else whole_number("threads", threads, least=1)):
        product: Array = field.small_matmul(_residues(field, left), _residues(field, right)).reshape(shape)[()]
    return product


def _residues(field: Field, x: Array) -> Array:
    usable = x.dtype == field.dtype and x.flags.c_contiguous and field.holds(x)
    return x if usable else field.reduce(x)
