import io
import itertools
import operator
import os
import re
import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from ...arrays import Slices, full_slices, split_by_chunks
from .adapter import Adapter, Location, closed_error, file_identity, read_only_error

#: Bounds are a range of positions along each axis, or () for all of a dataset.
Bounds = tuple[range, ...]


class Hdf5Adapter(Adapter):
    """A dataset may hold its entries itself, in external files, or in other datasets if it is virtual."""

    def __init__(self, data: Any, bounds: Bounds = ()) -> None:
        super().__init__(data)
        self._bounds = bounds  # If this is the source of a virtual dataset, these bound the part that is mapped.

    def locations(self) -> Iterator[Location]:
        dataset = self.data
        # The address is the same whichever link or handle the dataset was opened by.
        address = sys.modules["h5py"].h5o.get_info(dataset.id).addr
        yield Location(_identity(dataset.file), dataset.file.filename, dataset.name, address, bounds=self._bounds)
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        for name, offset, size in dataset.external or ():
            path = os.path.join(prefix, name)
            yield Location(file_identity(path), path, bounds=(range(offset, offset + size),))

    def underlying(self) -> Iterator[Any]:
        for (file_name, name), bounds in self._mapped_parts().items():
            for block in itertools.count() if _is_series(file_name + name) else [0]:
                with self._source(file_name, name, block) as source:
                    if isinstance(source, str):
                        break
                    yield Hdf5Adapter(source, bounds)

    def refuse_unreadable(self, name: str) -> None:
        if not self.data:
            raise closed_error(name)
        if self.data.shape is None:
            raise TypeError(f"{name} is an HDF5 dataset without a shape, which holds no entries; give it a shape")
        # HDF5 gives the fill value for whatever part of a source it cannot reach, and drops writes to it.
        for (file_name, source_name), bounds in self._mapped_parts().items():
            if _is_series(file_name + source_name):
                continue
            with self._source(file_name, source_name) as source:
                problem, needed = source if isinstance(source, str) else None, tuple(span.stop for span in bounds)
                if not problem and any(map(operator.lt, source.shape or (), needed)):
                    problem = f"its shape is {source.shape}, where {needed} is needed"
            if problem:
                file_name = self.data.file.filename if file_name == "." else file_name
                what = f"a virtual dataset that takes entries from {source_name!r} in {file_name!r}"
                raise OSError(f"{name} stands on {what}, but {problem}; restore that source")

    def _mapped_parts(self) -> dict[tuple[str, str], Bounds]:
        """Return the bounds of all that a virtual dataset takes from each source, by the source's file and name."""
        parts: dict[tuple[str, str], Bounds] = {}
        settings = self.data.id.get_create_plist()
        for index in range(settings.get_virtual_count() if self.data.is_virtual else 0):
            source = settings.get_virtual_filename(index), settings.get_virtual_dsetname(index)
            bounds = _selection_bounds(settings, index)
            pairs = zip(parts.get(source, bounds), bounds, strict=False)
            parts[source] = tuple(range(min(x.start, y.start), max(x.stop, y.stop)) for x, y in pairs)
        return parts

    @contextmanager
    def _source(self, file_name: str, name: str, block: int = 0) -> Iterator[Any]:
        """Give a source of a virtual dataset, or else the reason that it cannot be opened, as text."""
        h5py, own_file = sys.modules["h5py"], self.data.file
        file_name, name = ("%".join(x.replace("%b", str(block)) for x in y.split("%%")) for y in (file_name, name))
        try:
            opened = nullcontext(own_file) if file_name == "." else _open_source(self._find(file_name), own_file)
        except OSError as error:
            yield "that file is missing" if isinstance(error, FileNotFoundError) else f"it does not open ({error})"
            return
        with opened as file:
            source = file.get(name)
            yield source if isinstance(source, h5py.Dataset) else "that file has no such dataset"

    def _find(self, file_name: str) -> str:
        """Return the path of a source file, sought in the order that H5Pset_virtual documents."""
        file, own_path = self.data.file, self.data.file.filename
        if file.driver == "sec2" and file_identity(own_path) != _identity(file):  # The working directory has changed.
            own_path = os.path.realpath(f"/dev/fd/{file.id.get_vfd_handle()}")
        prefix = os.fsdecode(self.data.id.get_access_plist().get_virtual_prefix())
        folders = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), prefix]
        folders = [*filter(None, folders), os.path.dirname(own_path), "", os.path.dirname(os.path.realpath(own_path))]
        relative = os.path.basename(file_name) if (is_absolute := os.path.isabs(file_name)) else file_name
        paths = [file_name] * is_absolute + [os.path.join(folder, relative) for folder in folders]
        return next(filter(os.path.exists, paths), file_name)

    def refuse_unwritable(self) -> None:
        if self.data.file.mode == "r":
            raise read_only_error()

    def clear(self, chunk: Slices) -> None:
        # HDF5 reads a chunk at the array's edge even to overwrite all of it. So one is encoded elsewhere.
        h5py, dataset = sys.modules["h5py"], self.data
        space, settings = h5py.h5s.create_simple(dataset.chunks), dataset.id.get_create_plist()
        with h5py.File(io.BytesIO(), "w") as file:
            blank = h5py.Dataset(h5py.h5d.create(file.id, b"blank", dataset.id.get_type(), space, settings))
            blank[...] = 0
            file.flush()
            skipped_filters, zeros = blank.id.read_direct_chunk((0,) * dataset.ndim)
        dataset.id.write_direct_chunk(tuple(span.start for span in chunk), zeros, skipped_filters)

    def flush(self) -> None:
        self.data.file.flush()  # A dataset's own flush leaves out what is needed to open the file.

    def drop_cache(self) -> None:
        # The cache holds chunks as they were before the filters. Reading one as it is stored evicts it.
        dataset = self.data
        if dataset.id.get_create_plist().get_nfilters():
            for chunk in split_by_chunks(full_slices(dataset.shape), dataset.chunks):
                with suppress(OSError, RuntimeError):  # The chunk was never written.
                    dataset.id.read_direct_chunk(tuple(span.start for span in chunk))


def open_to_inspect(path: str) -> Any:
    """Open an HDF5 file for reading, although another library may have locked it."""
    h5py = sys.modules["h5py"]
    try:
        return h5py.File(path, "r")
    except OSError:  # This happens too if h5py has the file open without locking.
        return h5py.File(path, "r", locking=False)


def _open_source(path: str, virtual_file: Any) -> Any:
    """Open a source file with the mode and the locking of the virtual dataset's file, as HDF5 itself does."""
    h5py = sys.modules["h5py"]
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(*virtual_file.id.get_access_plist().get_file_locking())
    return h5py.File(h5py.h5f.open(os.fsencode(path), virtual_file.id.get_intent(), access))


def _identity(file: Any) -> Hashable:
    if file.driver == "sec2":
        return file_identity(file.id.get_vfd_handle())
    # For a Python file object, h5py gives the object's repr as the name.
    named = re.search(r" name='(.*)'>", file.filename) if file.driver == "fileobj" else None
    return file_identity(named[1] if named else file.filename)


def _is_series(pattern: str) -> bool:
    """Tell whether a name stands for as many sources as there are, with %b for the number of each."""
    return "%b" in pattern.replace("%%", "")


def _selection_bounds(settings: Any, index: int) -> Bounds:
    h5s = sys.modules["h5py"].h5s
    with suppress(OSError, RuntimeError, ValueError):
        selection = settings.get_virtual_srcspace(index)
        if selection.get_select_type() == h5s.SEL_HYPERSLABS:
            first, last = selection.get_select_bounds()
            if h5s.UNLIMITED not in last:
                return tuple(range(start, end + 1) for start, end in zip(first, last, strict=True))
    return ()
