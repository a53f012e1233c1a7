"""What a plan may count on, as plain values: the memory, the threads, the workers, and how the data is kept."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakMethod

from ..arrays import Shape
from ..display.words import rounded_size

#: Without memory=, a call works in this fraction of what the process may still allocate once the result has its room.
_DEFAULT_FRACTION = 0.5


class Budget(NamedTuple):
    """The caller's `memory`, or else a part of the `free` bytes. The result counts in it unless it goes to `out`."""

    memory: int | None
    free: int
    result_bytes: int = 0

    def beside_result(self, shape: Shape, size: int) -> Budget:
        """Set so many bytes aside, or raise if the result has nowhere to go."""
        if self.memory is not None and size >= self.memory:
            room = f"memory= allows {rounded_size(self.memory)}"
        elif size >= self.free:
            room = f"this process may allocate only {rounded_size(self.free)} more"
        else:
            return self._replace(result_bytes=size)
        demand = f"a {' x '.join(map(str, shape))} result takes {rounded_size(size)}"
        raise MemoryError(f"{demand}, but {room}; pass out= a memory map or a Zarr array")

    @property
    def working(self) -> int:
        if self.memory is None:
            return int((self.free - self.result_bytes) * _DEFAULT_FRACTION)
        return min(self.memory, self.free) - self.result_bytes

    def fraction(self, portion: float, at_most: int) -> int:
        return min(int(self.working * portion), at_most)

    def refusal(self, needed: float, what: str) -> MemoryError:
        room, remedy = f"memory= leaves {rounded_size(self.working)}", "raise memory="
        if self.memory is None:
            room = f"the default budget is {rounded_size(self.working)}, half of what this process may still allocate"
        if self.result_bytes + needed > self.free:
            room = f"this process may allocate only {rounded_size(self.free - self.result_bytes)} more"
            remedy = "free some memory"
        beside = f" beside the result's {rounded_size(self.result_bytes)}" if self.result_bytes > needed / 100 else ""
        remedy += ", or pass out=" if beside else ""
        return MemoryError(f"{what} takes {rounded_size(needed)}, but {room}{beside}; {remedy}")


class Grid(NamedTuple):
    """How a stored operand is cut. Only jobs on this grid find their shares on the workers. None means all."""

    section_rows: int | None = None
    rows: int | None = None
    terms: int | None = None
    strip_rows: int | None = None

    @property
    def is_one_window(self) -> bool:
        return self[:3] == (None, None, None)

    def window(self, section_rows: int, terms: int) -> tuple[int, int]:
        return min(self.rows or section_rows, section_rows), min(self.terms or terms, terms) or 1


class Access(NamedTuple):
    #: Given a window's shape, this tells what the storage takes beside the window. An array in memory has none. The
    #: reference is weak, so that a plan that is kept does not keep the caller's data.
    buffers: WeakMethod[Callable[[Shape], int]] | None = None
    chunks: Shape | None = None
    #: Nothing else can reach a private operand, so it cannot change.
    is_private: bool = False
    grid: Grid | None = None

    def buffer_bytes(self, shape: Shape) -> int:
        return measure(shape) if (measure := self.buffers and self.buffers()) else 0


class Workers(NamedTuple):
    """What the workers cost the master's memory. `Transport` says what its attributes of these names mean."""

    is_remote: bool
    can_cache: bool
    buffer_bytes: int
    held_bytes: int
    tasks_in_memory: int
    #: Threads compute more shares than the product needs only if some may be wrong or late, or all must be heard.
    compute_spares: bool


class Resources(NamedTuple):
    budget: Budget
    threads: int
    #: This names the process's kernel, since each takes its own scratch.
    kernel: str
    workers: Workers
    operands: tuple[Access, Access]
    #: Without this, the call makes the result itself.
    out: Access | None
    has_checkpoint: bool = False
    #: The call leaves the shares of a on the workers, and plans for the products that will follow.
    only_stores: bool = False
