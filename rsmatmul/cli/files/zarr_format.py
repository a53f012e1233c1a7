"""Zarr arrays, which are directories."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...arguments import import_extra
from .windows import ENTRIES, windows


def is_zarr_array(path: Path) -> bool:
    """Whether this directory is one array. A group is not: it may hold any number of others."""
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((path / "zarr.json").read_bytes()).get("node_type") == "array")
    return (path / ".zarray").is_file()


def open_zarr(path: str) -> Any:
    if not is_zarr_array(Path(path)):
        raise ValueError("it is a directory, and no Zarr array; in a Zarr group, name the array as GROUP/NAME")
    zarr = import_extra("zarr", "zarr", "a Zarr array")
    try:
        return zarr.open_array(Path(path), mode="r")  # a string could be taken for a URL
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"its Zarr metadata are damaged ({error})") from None


def create_zarr(path: Path, shape: tuple[int, ...], dtype: Any) -> None:
    """An array without content. Its chunks are as square as its shape allows, to be read by rows or by columns."""
    chunks = [max(1, length) for length in shape]
    while math.prod(chunks) > ENTRIES:
        longest = chunks.index(max(chunks))
        chunks[longest] = (chunks[longest] + 1) // 2
    import_extra("zarr", "zarr", "a Zarr array").create_array(path, shape=shape, dtype=dtype, chunks=tuple(chunks))


def fill_zarr(path: Path, values: Any, rows: range | None = None) -> None:
    """Write the chunks that start in these rows, or all. Each is written once and whole, so writers never meet."""
    zarr = import_extra("zarr", "zarr", "a Zarr array")
    # Zarr leaves out a chunk that equals zero, and some versions would lose the sign of -0.0.
    with zarr.config.set({"array.write_empty_chunks": True}):
        array = zarr.open_array(path, mode="r+")
        for chunk in windows(array.shape, array.chunks):
            if rows is None or chunk[0].start in rows:
                array[chunk] = values[chunk]
