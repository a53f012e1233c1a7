import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...arguments import import_extra
from ...arrays import Array, Slices, full_slices, largest_shape, split_by_chunks
from ...operands.adapters.zarr_arrays import ZarrAdapter
from ...operands.operand import Operand, Source
from ...operands.validation import as_operand

_CHUNK_ENTRIES = 1 << 17  # This is a megabyte of float64.


def is_zarr_array(path: Path) -> bool:
    """Tell whether a directory is one Zarr array. A group is not, since it may hold any number of others."""
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((path / "zarr.json").read_bytes()).get("node_type") == "array")
    return (path / ".zarray").is_file()


def open_zarr(path: str) -> Operand:
    """Open a Zarr array for reading, as an operand whose errors name the path."""
    if not is_zarr_array(Path(path)):
        raise ValueError("it is a directory, and no Zarr array; in a Zarr group, name the array as GROUP/NAME")
    zarr = import_extra("zarr", "zarr", "a Zarr array")
    try:
        array = zarr.open_array(Path(path), mode="r")  # A string could be taken for a URL.
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"its Zarr metadata are damaged ({error})") from None
    operand = as_operand("it", array)

    def read(window: Slices) -> Array:
        try:
            return operand.read(window)
        except (MemoryError, OSError):
            raise
        except Exception as error:  # Each codec has its own errors, which come long after the array was opened.
            raise ValueError(f"{path}: a chunk is truncated or damaged ({error})") from None

    return replace(operand, source=Source(read, operand.reading_bytes, operand.holders(), operand.chunks))


def create_zarr(path: Path, shape: tuple[int, ...], dtype: Any) -> None:
    """Create an empty Zarr array. Its chunks are as square as its shape allows, to be read by rows or by columns."""
    chunks = largest_shape(shape, tuple(max(1, length) for length in shape), lambda x: math.prod(x) <= _CHUNK_ENTRIES)
    import_extra("zarr", "zarr", "a Zarr array").create_array(path, shape=shape, dtype=dtype, chunks=chunks)


def fill_zarr(path: Path, values: Any, rows: range | None = None) -> None:
    """Write the chunks that start in these rows, or all. Each is written once and whole, so writers never meet."""
    array = import_extra("zarr", "zarr", "a Zarr array").open_array(path, mode="r+")
    adapter = ZarrAdapter(array)
    for chunk in split_by_chunks(full_slices(array.shape), array.chunks):
        if rows is None or chunk[0].start in rows:
            adapter.write(chunk, values[chunk])
