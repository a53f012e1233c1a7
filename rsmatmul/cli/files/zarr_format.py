"""Zarr arrays, which are directories."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...arguments import import_extra
from ...arrays import Array, Shape, Slices
from ...operands.operand import Operand, Source
from ...operands.stores.zarr_arrays import ZarrArray
from ...operands.validation import admit
from .windows import windows

_CHUNK_ENTRIES = 1 << 17  # a megabyte of float64


def is_zarr_array(path: Path) -> bool:
    """Whether this directory is one array. A group is not: it may hold any number of others."""
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((path / "zarr.json").read_bytes()).get("node_type") == "array")
    return (path / ".zarray").is_file()


def open_zarr(path: str) -> Operand:
    if not is_zarr_array(Path(path)):
        raise ValueError("it is a directory, and no Zarr array; in a Zarr group, name the array as GROUP/NAME")
    zarr = import_extra("zarr", "zarr", "a Zarr array")
    try:
        array = zarr.open_array(Path(path), mode="r")  # a string could be taken for a URL
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"its Zarr metadata are damaged ({error})") from None
    operand = admit("it", array)
    return replace(operand, source=_NamingErrors(operand, path))


class _NamingErrors(Source):
    """Chunks are read long after the array was opened, and a codec's error names no file."""

    def __init__(self, operand: Operand, path: str) -> None:
        self._operand, self._path = operand, path
        self.shape, self.dtype, self.chunks = operand.shape, operand.dtype, operand.chunks

    def read(self, window: Slices) -> Array:
        try:
            return self._operand.read(window)
        except (MemoryError, OSError):
            raise
        except Exception as error:  # each codec has its own
            raise ValueError(f"{self._path}: a chunk is truncated or damaged ({error})") from None

    def reading_bytes(self, shape: Shape) -> int:
        return self._operand.reading_bytes(shape)

    def holders(self) -> Iterable[Any]:
        return self._operand.holders()


def create_zarr(path: Path, shape: tuple[int, ...], dtype: Any) -> None:
    """An array without content. Its chunks are as square as its shape allows, to be read by rows or by columns."""
    chunks = [max(1, length) for length in shape]
    while math.prod(chunks) > _CHUNK_ENTRIES:
        longest = chunks.index(max(chunks))
        chunks[longest] = (chunks[longest] + 1) // 2
    import_extra("zarr", "zarr", "a Zarr array").create_array(path, shape=shape, dtype=dtype, chunks=tuple(chunks))


def fill_zarr(path: Path, values: Any, rows: range | None = None) -> None:
    """Write the chunks that start in these rows, or all. Each is written once and whole, so writers never meet."""
    array = import_extra("zarr", "zarr", "a Zarr array").open_array(path, mode="r+")
    store = ZarrArray(array)
    for chunk in windows(array.shape, array.chunks):
        if rows is None or chunk[0].start in rows:
            store.write(chunk, values[chunk])
