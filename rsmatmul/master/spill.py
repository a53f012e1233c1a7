import mmap
import pickle
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import IO, Any


class SpillCache:
    """A spill cache keeps values in memory while there is room for them.

    Inside `spilling`, the others go to a nameless file. Afterwards that file is only read, so that threads and forks
    may share it, and a value without room is not kept.
    """

    def __init__(self) -> None:
        self._room = 0
        self._in_memory: dict[Hashable, Any] = {}
        self._in_file: dict[Hashable, slice] = {}
        self._may_spill = False
        self._file: IO[bytes] | None = None
        self._spilled: mmap.mmap | None = None

    @contextmanager
    def spilling(self, room: int) -> Iterator[None]:
        """Allow `room` bytes of memory from now on, and a file for what is added inside the `with` block."""
        self._room, self._may_spill = room, True
        try:
            yield
            if self._file is not None:
                self._file.flush()
                self._spilled = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        finally:
            self._may_spill = False
            if self._file is not None:
                self._file.close()

    def add(self, key: Hashable, value: Any, size: int) -> None:
        if key in self._in_memory or key in self._in_file:
            return
        if size <= self._room:
            self._room -= size
            self._in_memory[key] = value
        elif self._may_spill:
            self._file = self._file or tempfile.TemporaryFile(prefix="rsmatmul-")  # noqa: SIM115
            start = self._file.tell()
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
            self._in_file[key] = slice(start, self._file.tell())

    def get(self, key: Hashable) -> Any:
        if self._spilled is not None and key in self._in_file:
            return pickle.loads(memoryview(self._spilled)[self._in_file[key]])
        return self._in_memory.get(key)
