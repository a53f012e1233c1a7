"""Read Matrix Market files. SciPy's reader stops at 64-bit integers and at UTF-8, so it is not used."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Array
from . import cells
from .hints import Hints
from .size_limits import check_fits
from .text import between, line_of_row, lines, numbered

BANNER = re.compile(r"\s*%%?matrixmarket", re.IGNORECASE)
_VALUE_CELLS = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}


def read_matrix_market(text: str, hints: Hints) -> Array:
    number, banner = next(numbered(text))
    words = banner.lower().split()
    _, kind, layout, field, symmetry = words if len(words) == 5 else [""] * 5
    sparse = layout == "coordinate"
    known = field in _VALUE_CELLS and symmetry in _MIRRORS and (sparse or (layout == "array" and field != "pattern"))
    if kind != "matrix" or not known:
        raise ValueError(f"line {number} is no Matrix Market banner for a matrix: {cells.quote(banner)}")
    text = re.sub(r"\n[ \t]*%.*", "\n", text)
    number, line = next(numbered(text), (0, ""))
    sizes = line.split()
    if len(sizes) != 2 + sparse or not all(size.isdecimal() and len(size) < 30 for size in sizes):
        place = f"line {number} should give" if line else "it ends before"
        raise ValueError(f"{place} the numbers of rows and columns{' and of entries' * sparse}")
    rows, columns, *stated = map(int, sizes)
    check_fits((rows, columns), 16 if field == "complex" else 8)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"line {number}: a {symmetry} matrix must be square, not {rows} x {columns}")
    skew = symmetry == "skew-symmetric"
    count = stated[0] if sparse else rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
    text = between(text, number + 1)
    if (found := sum(1 for _ in lines(text))) != count:
        cause = "it is truncated" if found < count else "it has too many entries"
        last = line_of_row(text, found - 1) if found else number
        raise ValueError(f"{cause}: its header promises {count}, and line {last} ends it after {found}")

    floats = field == "complex" or (field in ("real", "double") and not hints.integers)
    if not count:
        return np.zeros((rows, columns), np.float64 if floats else np.int64)
    indices, values = _entries(text, 2 * sparse, field, floats, hints.finite)
    if sparse:
        outside = ((indices < 1) | (indices > (rows, columns))).any(axis=1)
        _refuse(text, outside, f"lies outside the {rows} x {columns} matrix, whose indices start at 1")
        i, j = indices.astype(np.intp).T - 1
    else:  # The entries come column by column, and for a symmetric matrix only from the lower triangle.
        j, i = np.divmod(np.arange(count), rows) if symmetry == "general" else np.triu_indices(rows, skew)
    return _assemble((rows, columns), i, j, values, symmetry, text)


def _refuse(text: str, wrong: Any, why: str) -> None:
    if wrong.any():
        raise ValueError(f"line {line_of_row(text, int(wrong.argmax()))} {why}")


def _entries(text: str, index_cells: int, field: str, floats: bool, finite: bool) -> tuple[Array, Array]:
    width = index_cells + _VALUE_CELLS[field]

    def rows() -> Iterator[list[str]]:
        for number, line in numbered(text):
            if len(row := line.split()) != width:
                raise ValueError(f"line {number} has {len(row)} cells, but an entry has {width}")
            yield row

    table = cells.parse_quickly(lambda: lines(text), " ", floats)
    if table is None or table.shape[1] != width:
        table = cells.parse(rows, lambda i, j: f"line {line_of_row(text, i)}, column {j + 1}", finite, floats)
    if table.dtype.kind in "fc":
        whole = table if field.endswith("integer") else table[:, :index_cells]
        wrong = (table.imag != 0).any(axis=1) | (whole != np.rint(whole.real)).any(axis=1)
        _refuse(text, wrong, "does not hold the kind of number that it should")
        table = table.real
    indices, values = table[:, :index_cells], table[:, index_cells:]
    if field == "pattern":
        return indices, np.ones(len(table), np.int64)
    return indices, (values.copy().view(complex) if field == "complex" else values)[:, 0]


def _assemble(shape: tuple[int, int], i: Array, j: Array, values: Array, symmetry: str, text: str) -> Array:
    # Repeated entries add up, and a mirrored one may change sign; neither may wrap.
    if values.dtype == np.int64 and np.abs(values.astype(float)).sum() >= 2**62:
        values = values.astype(object)
    if mirror := _MIRRORS[symmetry]:
        off, mirrored = i != j, mirror(values)
        twice = off & np.isin(i * shape[0] + j, (j * shape[0] + i)[off])
        _refuse(text, twice, f"is given in both triangles of a {symmetry} matrix")
        unlike = (mirrored != values) & (values == values)  # NaN equals nothing
        _refuse(text, ~off & unlike, f"has a value that the diagonal of a {symmetry} matrix cannot have")
        i, j, values = np.append(i, j[off]), np.append(j, i[off]), np.append(values, mirrored[off])
    matrix = np.zeros(shape, values.dtype)
    np.add.at(matrix, (i, j), values)
    return matrix
