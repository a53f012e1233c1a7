import numpy as np

from ..arrays import Array
from .field import Field


def row_reduce(field: Field, matrix: Array) -> tuple[Array, list[int]]:
    rows, pivots = matrix.astype(np.int64), list[int]()
    for column in range(rows.shape[1]):
        if (rank := len(pivots)) == len(rows):
            break
        if not len(candidates := np.flatnonzero(rows[rank:, column])):
            continue
        rows[[rank, rank + candidates[0]]] = rows[[rank + candidates[0], rank]]
        rest = rows[:, column:]
        pivot_row = field.multiply(rest[rank], pow(int(rest[rank, 0]), -1, field.p))
        rest[...] = field.subtract(rest, field.small_matmul(rest[:, :1], pivot_row[None]))
        rest[rank] = pivot_row
        pivots.append(column)
    return rows, pivots


def null_space(field: Field, matrix: Array) -> Array:
    rows, pivots = row_reduce(field, matrix)
    free = np.setdiff1d(np.arange(matrix.shape[1]), pivots)
    basis = np.zeros((len(free), matrix.shape[1]), np.int64)
    basis[np.arange(len(free)), free] = 1
    basis[:, pivots] = field.subtract(0, rows[: len(pivots), free].T)
    return basis


def invert(field: Field, matrix: Array) -> Array:
    return row_reduce(field, np.hstack([matrix, np.eye(len(matrix), dtype=np.int64)]))[0][:, len(matrix) :]
