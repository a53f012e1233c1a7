import numpy as np

from ..arrays import Array, matrix_pieces
from ..field.field import Field


def widest(values: Array) -> int:
    return max(map(int.bit_length, values.flat), default=0)


def scratch_bytes(entries: int, limbs: int) -> int:
    return min(entries * (20 * limbs + 64), (1 << 20) + 256 * (20 * limbs + 64))


def residues(values: Array, primes: tuple[int, ...], out: Array) -> None:
    count = widest(values) // 32 + 1
    for matrix, lanes in zip(values, out.swapaxes(0, 1), strict=True):
        # So many entries are reduced together that they pay for each prime's powers of 2^32.
        for rows, columns in matrix_pieces(matrix.shape, max((1 << 14) // count, 256)):
            _write(matrix[rows, columns], count, primes, lanes[:, rows, columns])


def _write(values: Array, count: int, primes: tuple[int, ...], out: Array) -> None:
    """Write the residues of one piece. Once integers are split into limbs, each prime costs one thin product."""
    if len(primes) == 1 or values.size <= 32:
        for p, lane in zip(primes, out, strict=True):
            lane[...] = values % p
        return
    raw = b"".join(value.to_bytes(4 * count, "little", signed=True) for value in values.flat)
    limbs = np.frombuffer(raw, "<u4").reshape(-1, count)
    for p, lane in zip(primes, out, strict=True):
        lane[...] = _reduce(limbs, Field(p)).reshape(values.shape)


def _reduce(limbs: Array, field: Field) -> Array:
    reduced = field.reduce(limbs)
    reduced[:, -1:] = field.reduce(limbs[:, -1:].view("<i4"))  # The top limb carries the sign.
    weights = field.powers(np.array([(1 << 32) % field.p]), limbs.shape[1])
    return field.matmul(reduced, weights.T)
