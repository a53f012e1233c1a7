import os
import sys
from collections.abc import Coroutine, Iterator, MutableMapping
from pathlib import PurePosixPath
from typing import Any

from ...arrays import Array, Slices
from ...lazy import lazy
from ..libraries import is_instance
from .adapter import Adapter, Location, closed_error, file_identity, read_only_error


class ZarrAdapter(Adapter):
    @property
    def _key_value_store(self) -> Any:
        store = self.data.store
        while is_instance(store, "zarr.storage", "WrapperStore"):
            store = _attribute(store, sys.modules["zarr.abc.store"].Store)
        return store

    def locations(self) -> Iterator[Location]:
        store, name = self._key_value_store, self.data.path
        if is_instance(store, "zarr.storage", "LocalStore"):
            yield _on_disk(store.root / name)
        elif is_instance(store, "zarr.storage", "FsspecStore"):
            path = PurePosixPath(store.path, name)
            yield _on_disk(path) if "file" in store.fs.protocol else Location((store.fs.protocol, path))
        elif is_instance(store, "zarr.storage", "ZipStore"):
            yield _on_disk(store.path, name)
        elif is_instance(store, "zarr.storage", "MemoryStore"):
            yield Location(id(_attribute(store, MutableMapping)), name=name)
        else:
            yield Location(str(store), name=name)

    def refuse_unreadable(self, name: str) -> None:
        # Zarr would open the archive again in the same mode, and so empty it.
        store = self._key_value_store
        is_writable_zip = is_instance(store, "zarr.storage", "ZipStore") and not store.read_only
        if is_writable_zip and getattr(_attribute(store, sys.modules["zipfile"].ZipFile), "fp", None) is None:
            raise closed_error(name)

    def refuse_unwritable(self) -> None:
        if self.data.read_only:
            raise read_only_error()

    @lazy
    def _writer(self) -> Any:
        # Zarr leaves out a chunk that compares equal to the fill value, and so would lose the sign of -0.0.
        zarr, array = sys.modules["zarr"], self.data
        may_leave_out = array.dtype.kind not in "fc" and array.store.supports_deletes
        if may_leave_out or type(array).__setitem__ is not zarr.Array.__setitem__:
            return array
        config = {"write_empty_chunks": True, "order": array.order}
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))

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
        _run_on_event_loop((self.data.store_path / self.data.metadata.encode_chunk_key(index)).delete())


def _run_on_event_loop(coroutine: Coroutine[Any, Any, Any]) -> Any:
    return sys.modules["zarr.core.sync"].sync(coroutine)


def _wait_for_zarr_tasks() -> None:
    """Wait until the reads and writes that Zarr has started on its event loop have ended.

    Other libraries' tasks on that loop, such as those of a remote store, are not waited for, since they may never end.
    """
    import asyncio

    async def running_tasks() -> list[asyncio.Task[Any]]:
        frames = {task: getattr(task.get_coro(), "cr_frame", None) for task in asyncio.all_tasks()}
        return [task for task, x in frames.items() if x and x.f_globals.get("__name__", "").startswith("zarr.")]

    # The tasks are listed before the waiting task exists, so that two threads never wait for each other.
    if tasks := _run_on_event_loop(running_tasks()):
        _run_on_event_loop(asyncio.wait(tasks))


def _on_disk(path: os.PathLike[str], name: str | None = None) -> Location:
    return Location(file_identity(os.fspath(path)), os.fspath(path), name)


def _attribute(store: Any, kind: type) -> Any:
    """Return what a key-value store is built on, which Zarr does not tell, by its type."""
    return next((value for value in vars(store).values() if isinstance(value, kind)), None)
