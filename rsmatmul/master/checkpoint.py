"""The list of a call's finished tiles, from which a second call goes on.

It is a text file of JSON objects, one to a line. The first says which product it is for. Each of
the others is a tile: its box, its error bound, the number of faults that it was accepted against,
and a seal over those and over the tile's entries. A tile counts as done only if `out` still holds
entries that fit its seal. So nothing depends on the order in which the two files reach the disk,
and a torn line or tile is simply computed again.

In version 1 a tile did not have its number of faults. Such a file is read, and added to, as it is.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..engine.tiling import Region, cut
from ..field.elementwise import Array
from ..operands import digest
from ..runtime.files import lock, sync_folder
from .destination import Destination

FORMAT = "rsmatmul checkpoint"
VERSION = 2
#: With a checkpoint, a tile has at most this many entries, so that a kill costs little whatever the budget.
MOST_ENTRIES = 1 << 22

_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_LONGEST_LINE = 1 << 16

_opened: WeakValueDictionary[tuple[int, str], BinaryIO] = WeakValueDictionary()


class Lasting(str):
    """A checkpoint's path that stays when the call succeeds, for a caller who has more to do with `out`."""

    __slots__ = ()


def checkpoint_path(path: str, master: int, masters: int) -> str:
    """Each master has a file of its own."""
    return path if masters == 1 else f"{path}.{master}"


class Finished(NamedTuple):
    """A tile that `out` holds."""

    tile: Region
    error_bound: float
    #: How many results past the threshold agreed on it; None if a checkpoint of version 1 does not say.
    faults: int | None


class Checkpoint:
    """Open it with `resume`, and `close` it whatever happens."""

    def __init__(self, path: str, destination: Destination, room: int) -> None:
        self._path, self._destination = os.path.abspath(path), destination
        self._room = room  # bytes of `out` that may be read at one time
        self._file = _open_alone(path)
        try:
            self._header = self._read_header()
        except BaseException:
            self._file.close()
            raise

    def _read_header(self) -> dict[str, Any] | None:
        """None if the file is new, or if its first line was never finished."""
        self._file.seek(0)
        line = self._file.readline(_LONGEST_LINE)
        if not _OPENING.startswith(line[: len(_OPENING)]):
            raise ValueError(f"{self._path} exists, and is no checkpoint; name another path")
        if not line.endswith(b"\n"):
            return None
        try:
            header: dict[str, Any] = json.loads(line)
            version, _ = header["version"], dict(header["product"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"the checkpoint {self._path} is damaged; remove it to start again") from None
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"the checkpoint {self._path} has format version {version!r:.20}, and this release reads up to "
                f"{VERSION}; use the release that wrote it, or remove it to start again"
            )
        return header

    def resume(self, product: Mapping[str, str], whole: Region, faults: int = 0) -> list[Finished]:
        """The tiles that are done, and that were accepted against at least so many faults.

        `product` has all that decides the result, and must be what it was before.
        """
        if self._header is None:
            self._file.truncate(0)
            self._append({"format": FORMAT, "version": VERSION, "product": dict(product)})
            sync_folder(os.path.dirname(self._path))
            return []
        for name, value in product.items():
            before = self._header["product"].get(name)
            if before != value:
                change = "have changed" if name.endswith("entries") else f"was {before!s:.80}, and is now {value:.80}"
                raise ValueError(
                    f"the checkpoint {self._path} is of another product: {name} {change}; "
                    "call as before, or remove it to start again"
                )
        # A number of faults in the first line held for every tile.
        stated = product["faults="]
        least_faults = int(stated) if stated.isdecimal() else 0
        finished = {
            record.tile: record
            for record, seal in self._records(whole)
            if max(record.faults or 0, least_faults) >= faults and self._fits(record, seal)
        }
        self._file.write(b"\n")  # in case the last line is torn
        return list(finished.values())

    def _records(self, whole: Region) -> Iterator[tuple[Finished, str]]:
        while line := self._file.readline(_LONGEST_LINE):
            with suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError):
                record = json.loads(line)
                tile = Region(*(range(start, stop) for start, stop in record["tile"]))
                if tile.meet(whole) == tile:
                    faults = int(record["faults"]) if "faults" in record else None
                    yield Finished(tile, float(record["error_bound"]), faults), record["seal"]

    def _fits(self, finished: Finished, seal: object) -> bool:
        """Whether `out` holds what was sealed, in chunks that will not have to be cleared for damage elsewhere."""
        try:
            is_as_sealed = seal == _seal(finished, self._digests_in_out(finished.tile))
            return is_as_sealed and self._destination.is_intact(finished.tile)
        except MemoryError:
            raise
        except Exception:  # each storage format has its own errors for a damaged chunk
            return False

    def _digests_in_out(self, tile: Region) -> Iterator[Array]:
        entries = max(self._room // 64, 1)  # of up to 16 bytes, as read, converted and digested
        for box in self._destination.boxes(tile):
            for slab in _slabs(box, entries):
                digests = np.zeros((len(slab.stack), len(slab.rows)), np.int64)
                for columns in cut(slab.columns, entries):
                    values = self._destination.read(slab._replace(columns=columns))
                    digests = digest.add(digests, digest.line_digests(values, 2, columns.start))
                yield digests

    def add(self, finished: Finished, values: Array) -> None:
        """Note a tile that was just written with these values."""
        self._destination.flush()
        parts = self._destination.parts(finished.tile, values)
        seal = _seal(finished, (digest.line_digests(part, 2, box.columns.start) for box, part in parts))
        self._append(_fields(finished) | {"seal": seal})

    def _append(self, record: Mapping[str, object]) -> None:
        try:
            self._file.write(json.dumps(record).encode() + b"\n")
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            error.filename = self._path
            raise

    def remove(self) -> None:
        """Delete the file and close it. It is deleted first, so that no other call can lock it in between."""
        with suppress(FileNotFoundError):
            try:
                os.unlink(self._path)
            except PermissionError:  # Windows deletes no file that is open
                self._close_file()
                os.unlink(self._path)
        self._close_file()

    def close(self) -> None:
        """Let go of the file. One that never got its first line is of no use to anyone."""
        if not self._file.closed and os.fstat(self._file.fileno()).st_size == 0:
            self.remove()
        self._close_file()

    def _close_file(self) -> None:
        with suppress(OSError):  # it would write the rest of a line that `_append` has already failed on
            self._file.close()


def _seal(finished: Finished, digests: Iterable[Array]) -> str:
    seal = hashlib.blake2b(json.dumps(list(_fields(finished).values())).encode(), digest_size=16)
    for some in digests:
        seal.update(some.astype("<i8").tobytes())
    return seal.hexdigest()


def _fields(finished: Finished) -> dict[str, object]:
    """What a tile's line says, beside its seal."""
    fields = {"tile": [[span.start, span.stop] for span in finished.tile], "error_bound": finished.error_bound}
    return fields if finished.faults is None else fields | {"faults": finished.faults}


def _slabs(box: Region, entries: int) -> Iterator[Region]:
    """Pieces of a box in whole rows, in the order of its rows."""
    rows_at_once = max(entries // max(len(box.columns), 1), 1)
    for stack in cut(box.stack, max(rows_at_once // max(len(box.rows), 1), 1)):
        for rows in cut(box.rows, rows_at_once):
            yield Region(stack, rows, box.columns)


def _open_alone(path: str) -> BinaryIO:
    """For reading and appending, unless another call has it open."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"checkpoint= must name a regular file, and {path} is none")
    in_use = ValueError(f"the checkpoint {path} is in use by a call that is still running")
    # The lock is of the kind that a fork does not inherit, and so cannot keep after a kill. It holds off only
    # other processes, and opening the file again in this one would drop it.
    key = os.getpid(), os.path.realpath(path)
    if key in _opened and not _opened[key].closed:
        raise in_use
    _opened[key] = file = open(path, "a+b")  # noqa: SIM115
    try:
        lock(file, wait=False)
    except (BlockingIOError, PermissionError):
        file.close()
        raise in_use from None
    return file
