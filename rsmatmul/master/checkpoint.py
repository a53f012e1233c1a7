"""A checkpoint is the list of a call's finished tiles, from which a second call goes on.

It is a text file of JSON objects, one to a line. The first says which product it is for. Each of
the others is a tile: its box, its error bound, the number of faults that it was accepted against,
and a checksum, "seal", of those and of the tile's entries. A tile counts as done only if `out` still holds
entries that fit its checksum. So nothing depends on the order in which the two files reach the disk,
and a torn line or tile is simply computed again. With a secret, a tile that overflows is done too, and has no entries.

In version 3, which only a secret call writes, the operands' digests and the tiles' lines are encrypted (`sealing.py`).
In version 1 a tile did not have its number of faults. A file is read, and added to, in the version that it has.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..arrays import Array, split_range
from ..engine.options import Options
from ..engine.problem import Problem
from ..engine.regions import Region, Sizes
from ..float_formats import type_name
from ..numbers.embedding import Restored
from ..operands import digest
from ..runtime.files import lock, sync_folder
from .destination import Destination
from .sealing import Sealer

FORMAT = "rsmatmul checkpoint"
VERSION, VERSION_WITH_SECRET = 2, 3

_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_LONGEST_LINE = 1 << 16
# Only the identity of a product with a secret has this entry.
_SECRECY = "the secrecy"

_opened: WeakValueDictionary[tuple[int, str], BinaryIO] = WeakValueDictionary()


class RetainedPath(str):
    """A checkpoint with such a path stays when the call succeeds, for a caller who has more to do with `out`."""


def checkpoint_path(path: str, master: int, masters: int) -> str:
    return path if masters == 1 else f"{path}.{master}"


def product_identity(problem: Problem, options: Options) -> dict[str, str]:
    """Describe all but the entries that decides a call's result, which a checkpoint must have in common with it.

    Workers, schemes and budgets do not decide it. The workers do decide how many faults a tile is accepted against,
    so each tile has that number itself. A secret does not decide it either, but must hold for every tile or for none.
    """
    identity = {
        "modulus=": "None" if options.modulus is None else hex(options.modulus),
        "precision=": str(options.precision),
        "nan_policy=": options.nan_policy,
        "verify=": str(options.verify),
        "faults=": "any" if options.verify else str(options.faults),
        "the result's type": type_name(problem.kind.result_type),
    }
    if problem.scheme.is_secret:
        identity[_SECRECY] = options.secrecy.as_keywords
    for spec in problem.specs:
        identity[f"the shape of {spec.name}"] = str(spec.matrices.shape)
        identity[f"the type of {spec.name}"] = spec.number_type
        identity[f"the cut of {spec.name} among the masters"] = str([list(axis.sizes) for axis in spec.layout])
    return identity


class FinishedTile(NamedTuple):
    tile: Region
    error_bound: float
    #: This many results past the threshold agreed on the tile. A checkpoint of version 1 does not say.
    faults: int | None
    overflows: bool = False


class Checkpoint:
    """A checkpoint is opened with `resume`, and must be closed with `close` whatever happens."""

    def __init__(self, path: str, destination: Destination, read_bytes: int, faults: int) -> None:
        """So many `faults` past the threshold must agree on a tile. Reading `out` may take `read_bytes`."""
        self._path, self._faults = os.path.abspath(path), faults
        self._destination, self._read_bytes = destination, read_bytes
        self._sealer: Sealer | None = None
        self._file = _open_exclusively(path)
        try:
            self._header = self._read_header()
        except BaseException:
            self._file.close()
            raise

    def _read_header(self) -> dict[str, Any] | None:
        """Return the first line's object, or None if the file is new or that line was never finished."""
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
        if version not in range(1, VERSION_WITH_SECRET + 1):
            found = f"has format version {version!r:.20}, and this release reads up to {VERSION_WITH_SECRET}"
            raise self._refusal(found, "use the release that wrote it")
        return header

    def resume(
        self, product: Mapping[str, str], digests: Sequence[Sequence[int]], rank: int, whole: Region
    ) -> list[FinishedTile]:
        """Return the tiles that are done, and that were accepted against enough faults.

        The `product`, and each master's `digests` of a and b, decide the result, and must be what they were before.
        """
        entries = {f"{name}'s entries": hex(found) for name, found in zip("ab", digests[rank], strict=True)}
        if _SECRECY in product and hasattr(os, "fchmod"):
            with suppress(OSError):  # Some file systems have no modes.
                os.fchmod(self._file.fileno(), 0o600)
        if self._header is None:
            header = {"format": FORMAT, "version": VERSION, "product": {**product, **entries}}
            if _SECRECY in product:
                self._sealer = Sealer(digests, salt := secrets.token_hex(16))
                header |= {"version": VERSION_WITH_SECRET, "product": product, "salt": salt}
                header["sealed"] = self._sealer.seal({})
            self._file.truncate(0)
            self._append(header)
            sync_folder(os.path.dirname(self._path))
            return []
        is_sealed = self._header["version"] == VERSION_WITH_SECRET
        recorded = {_SECRECY: "none", **dict(self._header["product"])}
        for name, value in {_SECRECY: "none", **product, **({} if is_sealed else entries)}.items():
            if (before := recorded.get(name)) != value:
                change = "have changed" if name in entries else f"was {before!s:.80}, and is now {value:.80}"
                raise self._refusal(f"is of another product: {name} {change}", "call as before")
        if is_sealed:
            self._sealer = Sealer(digests, str(self._header.get("salt")))
            if self._sealer.open(str(self._header.get("sealed"))) is None:
                raise self._refusal("is of another product: a's or b's entries have changed", "call as before")
        # A number of faults in the first line held for every tile.
        least_faults = int(product["faults="]) if product["faults="].isdecimal() else 0
        finished = {
            record.tile: record
            for record, checksum in self._records(whole)
            if max(record.faults or 0, least_faults) >= self._faults and self._fits(record, checksum)
        }
        self._file.write(b"\n")  # The last line may be torn.
        return list(finished.values())

    def _refusal(self, why: str, remedy: str) -> ValueError:
        return ValueError(f"the checkpoint {self._path} {why}; {remedy}, or remove it to start again")

    def _records(self, whole: Region) -> Iterator[tuple[FinishedTile, str]]:
        while line := self._file.readline(_LONGEST_LINE):
            with suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError):
                record = json.loads(line)
                if self._sealer is not None:
                    record = self._sealer.open(str(record["sealed"]))
                tile = Region(*(range(start, stop) for start, stop in record["tile"]))
                if tile.intersection(whole) == tile:
                    faults = int(record["faults"]) if "faults" in record else None
                    finished = FinishedTile(tile, float(record["error_bound"]), faults, "overflows" in record)
                    yield finished, record["seal"]

    def _fits(self, finished: FinishedTile, checksum: object) -> bool:
        """Tell whether `out` still holds a tile, in chunks that will not have to be cleared for damage elsewhere."""
        if finished.overflows:
            return checksum == _checksum(finished, ())
        try:
            is_unchanged = checksum == _checksum(finished, self._digests_in_out(finished.tile))
            return is_unchanged and self._destination.is_intact(finished.tile)
        except MemoryError:
            raise
        except Exception:  # Each storage format has its own errors for a damaged chunk.
            return False

    def _digests_in_out(self, tile: Region) -> Iterator[Array]:
        entries = max(self._read_bytes // 64, 1)  # An entry has up to 16 bytes, and is read, converted and digested.
        for box in self._destination.boxes(tile):
            rows = max(entries // max(len(box.columns), 1), 1)
            for block in box.split(Sizes(max(rows // max(len(box.rows), 1), 1), rows, None, len(box.columns))):
                digests = np.zeros((len(block.stack), len(block.rows)), np.int64)
                for columns in split_range(block.columns, entries):
                    values = self._destination.read(block._replace(columns=columns))
                    digests = digest.add(digests, digest.line_digests(values, 2, columns.start))
                yield digests

    def add(self, tile: Region, restored: Restored | None) -> None:
        """Record a tile. One that overflows has no values."""
        finished = FinishedTile(tile, restored.error_bound if restored else 0.0, self._faults, restored is None)
        self._destination.flush()
        parts = self._destination.boxes_with_values(tile, restored.values) if restored else ()
        digests = (digest.line_digests(part, 2, box.columns.start) for box, part in parts)
        record = _fields(finished) | {"seal": _checksum(finished, digests)}
        self._append(record if self._sealer is None else {"tile": record["tile"], "sealed": self._sealer.seal(record)})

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
        """Close the file, and delete it if it never got its first line."""
        if not self._file.closed and os.fstat(self._file.fileno()).st_size == 0:
            self.remove()
        self._close_file()

    def _close_file(self) -> None:
        with suppress(OSError):  # Closing would write the rest of a line that `_append` has failed on.
            self._file.close()


def _checksum(finished: FinishedTile, digests: Iterable[Array]) -> str:
    checksum = hashlib.blake2b(json.dumps(list(_fields(finished).values())).encode(), digest_size=16)
    for some in digests:
        checksum.update(some.astype("<i8").tobytes())
    return checksum.hexdigest()


def _fields(finished: FinishedTile) -> dict[str, object]:
    fields = {"tile": [[span.start, span.stop] for span in finished.tile], "error_bound": finished.error_bound}
    fields |= {} if finished.faults is None else {"faults": finished.faults}
    return fields | ({"overflows": True} if finished.overflows else {})


def _open_exclusively(path: str) -> BinaryIO:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"checkpoint= must name a regular file, and {path} is none")
    in_use = ValueError(f"the checkpoint {path} is in use by a call that is still running")
    # The lock is of the kind that a fork does not inherit, and so cannot keep after a kill. It holds off only
    # other processes, and opening the file again in this one would drop it.
    key = os.getpid(), os.path.realpath(path)
    if key in _opened and not _opened[key].closed:
        raise in_use
    _opened[key] = file = open(path, "a+b", opener=partial(os.open, mode=0o600))  # noqa: SIM115
    try:
        lock(file, wait=False)
    except (BlockingIOError, PermissionError):
        file.close()
        raise in_use from None
    return file
