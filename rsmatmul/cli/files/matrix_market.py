"""Matrix Market files. SciPy's reader stops at 64-bit integers and at UTF-8, so it is not used."""

from __future__ import annotations

import numpy as np

from ...field.elementwise import Array
from . import cells
from .decoding import Line
from .limits import check_fits

BANNER = "%%matrixmarket"
_VALUE_CELLS = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


def read_matrix_market(lines: list[Line]) -> Array:
    """The dense matrix, from lines that start with the banner."""
    words = lines[0].text.lower().split()
    _, kind, layout, field, symmetry = words if len(words) == 5 else [""] * 5
    sparse = layout == "coordinate"
    known = field in _VALUE_CELLS and symmetry in _SYMMETRIES and (sparse or (layout == "array" and field != "pattern"))
    if kind != "matrix" or not known:
        raise ValueError(
            f"line {lines[0].number} is no Matrix Market banner for a matrix: {cells.quote(lines[0].text)}"
        )
    lines = [line for line in lines if not line.text.lstrip().startswith("%")]
    sizes = lines[0].text.split() if lines else []
    if len(sizes) != 2 + sparse or not all(size.isdecimal() and len(size) < 30 for size in sizes):
        place = f"line {lines[0].number} should give" if lines else "it ends before"
        raise ValueError(f"{place} the numbers of rows and columns{' and of entries' * sparse}")
    rows, columns, *stated = map(int, sizes)
    check_fits((rows, columns), 16 if field == "complex" else 8)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"line {lines[0].number}: a {symmetry} matrix must be square, not {rows} x {columns}")
    skew = symmetry == "skew-symmetric"
    count = stated[0] if sparse else rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
    body = lines[1:]
    if len(body) != count:
        cause = "it is truncated" if len(body) < count else "it has too many entries"
        raise ValueError(f"{cause}: its header promises {count}, and line {lines[-1].number} ends it after {len(body)}")
    if not body:
        return np.zeros((rows, columns), np.int64)

    table = _entries(body, 2 * sparse, _VALUE_CELLS[field], whole=field.endswith("integer"))
    if sparse:
        i, j = _positions(table[0], (rows, columns), body)
    else:  # column by column; for a symmetric matrix, only the lower triangle
        j, i = np.divmod(np.arange(count), rows) if symmetry == "general" else np.triu_indices(rows, skew)
    return _assemble((rows, columns), i, j, table[1], symmetry, body)


def _entries(body: list[Line], index_cells: int, value_cells: int, whole: bool) -> tuple[Array, Array]:
    """The indices and the values. They are parsed apart, so that neither makes floats of the other."""
    rows = [line.text.split() for line in body]
    for line, row in zip(body, rows, strict=True):
        if len(row) != index_cells + value_cells:
            raise ValueError(f"line {line.number} has {len(row)} cells, but an entry has {index_cells + value_cells}")

    def parsed(first: int, count: int, must_be_whole: bool) -> Array:
        if not count:
            return np.ones((len(rows), 1), np.int64)
        part = [row[first : first + count] for row in rows]
        values = cells.parse(part, lambda i, j: f"line {body[i].number}, column {first + j + 1}")
        if values.dtype.kind == "c" or (must_be_whole and values.dtype.kind == "f"):
            line = body[int(np.argmax((values != np.rint(values.real)).any(axis=1)))]
            raise ValueError(
                f"line {line.number} does not hold the kind of number that it should: {cells.quote(line.text)}"
            )
        return values

    values = parsed(index_cells, value_cells, whole)
    return parsed(0, index_cells, True), values.astype(float).view(complex)[:, 0] if value_cells == 2 else values[:, 0]


def _positions(indices: Array, shape: tuple[int, int], body: list[Line]) -> tuple[Array, Array]:
    outside = ((indices < 1) | (indices > shape)).any(axis=1)
    if outside.any():
        line = body[int(outside.argmax())]
        raise ValueError(
            f"line {line.number} lies outside the {shape[0]} x {shape[1]} matrix, whose indices start at 1"
        )
    i, j = indices.astype(np.intp).T - 1
    return i, j


def _assemble(shape: tuple[int, int], i: Array, j: Array, values: Array, symmetry: str, body: list[Line]) -> Array:
    # Repeated entries add up, and a mirrored one may change sign; neither may wrap.
    if values.dtype == np.int64 and np.abs(values.astype(float)).sum() >= 2**62:
        values = values.astype(object)
    if symmetry != "general":
        off = i != j
        twice = off & np.isin(i * shape[0] + j, (j * shape[0] + i)[off])
        if twice.any():
            raise ValueError(
                f"line {body[int(twice.argmax())].number} is given in both triangles of a {symmetry} matrix"
            )
        mirrored = (
            -values[off]
            if symmetry == "skew-symmetric"
            else values[off].conj()
            if symmetry == "hermitian"
            else values[off]
        )
        i, j, values = np.append(i, j[off]), np.append(j, i[off]), np.append(values, mirrored)
    matrix = np.zeros(shape, values.dtype)
    np.add.at(matrix, (i, j), values)
    return matrix
