"""This module adapts Zarr arrays."""

from __future__ import annotations

import os
import sys
from collections.abc import Coroutine, Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

from ...arrays import Array, Slices
from ...lazy import lazy
from ..libraries import is_instance
from .adapter import Adapter, Location, closed_error, file_identity, read_only_error

# These codecs only move, compress or checksum bytes.
_LOSSLESS_CODECS = frozenset(
    {"bytes", "transpose", "shuffle", "sharding_indexed"}
    | {"blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"}
    | {"adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"}
)


class ZarrAdapter(Adapter):
    """This adapter is for an array of Zarr 3, in either version of the format."""

    @property
    def is_lossless(self) -> bool:
        methods = [type(self.data).__setitem__, *(type(store).set for store in self._key_value_stores())]
        is_all_zarrs_own = all(method.__module__.startswith("zarr.") for method in methods)
        return is_all_zarrs_own and set(_codec_names(self.data.metadata.to_dict())) <= _LOSSLESS_CODECS

    def _key_value_stores(self) -> list[Any]:
        """Return the array's key-value store, and each one that it wraps in turn."""
        stores = [self.data.store]
        while is_instance(stores[-1], "zarr.storage", "WrapperStore"):
            stores.append(stores[-1]._store)
        return stores

    def locations(self) -> Iterator[Location]:
        store, name = self._key_value_stores()[-1], self.data.path
        if is_instance(store, "zarr.storage", "LocalStore"):
            yield _directory(store.root / name)
        elif is_instance(store, "zarr.storage", "FsspecStore"):
            path = PurePosixPath(store.path, name)
            yield _directory(path) if "file" in store.fs.protocol else Location((store.fs.protocol, path))
        elif is_instance(store, "zarr.storage", "ZipStore"):
            yield Location(file_identity(str(store.path)), str(store.path), name)
        elif is_instance(store, "zarr.storage", "MemoryStore"):
            yield Location(id(store._store_dict), name=name)
        else:
            yield Location(str(store), name=name)

    def refuse_unreadable(self, name: str) -> None:
        # Zarr would open the archive again in the same mode, and so empty it.
        store = self._key_value_stores()[-1]
        if is_instance(store, "zarr.storage", "ZipStore") and not store.read_only and not store._is_open:
            raise closed_error(name)

    def refuse_unwritable(self) -> None:
        if self.data.read_only:
            raise read_only_error()

    @contextmanager
    def empty_copy(self) -> Iterator[Adapter]:
        storage = sys.modules["zarr.storage"]
        yield ZarrAdapter(self._reopened(storage.StorePath(storage.MemoryStore())))

    def _reopened(self, store_path: Any) -> Any:
        """Open an array with this array's metadata at `store_path`, configured to store every chunk."""
        zarr = sys.modules["zarr"]
        config = {"write_empty_chunks": True, "order": self.data.order}
        return zarr.Array(zarr.AsyncArray(self.data.metadata, store_path, config))

    @lazy
    def _writer(self) -> Any:
        # Zarr leaves out a chunk that compares equal to the fill value, and so would lose the sign of -0.0.
        is_plain = type(self.data).__setitem__ is sys.modules["zarr"].Array.__setitem__
        may_leave_out = self.data.dtype.kind not in "fc" and self.data.store.supports_deletes
        return self._reopened(self.data.store_path) if is_plain and not may_leave_out else self.data

    def write(self, window: Slices, values: Array) -> None:
        try:
            self._writer[window] = values
        except BaseException:
            # After an interrupt, or the failure of one chunk, Zarr goes on writing the other chunks. Those would look
            # torn meanwhile, and could overwrite what is written next.
            _wait_for_zarr_tasks()
            raise

    def clear(self, chunk: Slices) -> None:
        # Zarr reads a shard even to overwrite all of it.
        index = tuple(span.start // length for span, length in zip(chunk, self.chunks, strict=True))
        stored = self.data.store_path / self.data.metadata.encode_chunk_key(index)
        _run_on_event_loop(stored.delete())


def _run_on_event_loop(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """Run a coroutine on the event loop where Zarr does its I/O, and return its result."""
    return sys.modules["zarr.core.sync"].sync(coroutine)


def _wait_for_zarr_tasks() -> None:
    """Wait until the reads and writes that Zarr has started on its event loop have ended.

    Other libraries' tasks on that loop, such as those of a remote store, are not waited for, since they may never end.
    """
    import asyncio

    def runs_zarr_code(task: asyncio.Task[Any]) -> bool:
        frame = getattr(task.get_coro(), "cr_frame", None)
        return frame is not None and frame.f_globals.get("__name__", "").startswith("zarr.")

    async def running_tasks() -> list[asyncio.Task[Any]]:
        return list(filter(runs_zarr_code, asyncio.all_tasks()))

    # The tasks are listed before the waiting task exists, so that two threads never wait for each other.
    if tasks := _run_on_event_loop(running_tasks()):
        _run_on_event_loop(asyncio.wait(tasks))


def _directory(path: os.PathLike[str]) -> Location:
    return Location(file_identity(os.fspath(path)), os.fspath(path))


def _codec_names(settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield the name of each codec in a Zarr array's metadata, including the codecs within its shards."""
    codecs = (*settings.get("codecs", ()), *(settings.get("filters") or ()), settings.get("compressor"))
    for codec in filter(None, codecs):
        # Early versions of Zarr leave the codecs of format 2 as objects.
        config = codec.get_config() if hasattr(codec, "get_config") else codec
        yield str(config.get("name") or config.get("id")).removeprefix("numcodecs.")
        yield from _codec_names({"codecs": config.get("configuration", {}).get("codecs", ())})
