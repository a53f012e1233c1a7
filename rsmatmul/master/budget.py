"""This module says how much memory a call may allocate."""

from __future__ import annotations

from ..display.words import rounded_size
from ..lazy import lazy
from ..runtime.memory import free_memory

#: Without memory=, a call works in this fraction of what the process may still allocate once the result has its room.
_DEFAULT_FRACTION = 0.5
# A call that needs less than this does not ask the system what is free, which takes longer than a small product.
_SMALL_BYTES = 16 << 20


class Budget:
    """A budget is the caller's `memory`, or the default. The result counts in it unless it goes to `out`.

    Unless the `free` bytes are given, the system is asked for them when they are first needed.
    """

    def __init__(self, memory: int | None, result_shape: tuple[int, ...], free: int | None = None) -> None:
        self._memory, self._known_free = memory, free
        self._result_shape = result_shape
        self._result_bytes = 0

    @lazy
    def free(self) -> int:
        """Return the bytes that this process may still allocate."""
        return free_memory() if self._known_free is None else self._known_free

    def reserve_for_result(self, size: int) -> None:
        """Set so many bytes aside, or raise if the result has nowhere to go."""
        self._result_bytes = max(self._result_bytes, size)
        if self._memory is not None and size >= self._memory:
            room = f"memory= allows {rounded_size(self._memory)}"
        elif size > _SMALL_BYTES and size >= self.free:
            room = f"this process may allocate only {rounded_size(self.free)} more"
        else:
            return
        raise MemoryError(
            f"a {' x '.join(map(str, self._result_shape))} result takes {rounded_size(size)}, but {room}; "
            "pass out= a memory map or a Zarr array"
        )

    @property
    def working(self) -> int:
        """Return the bytes for everything but the result."""
        if self._memory is None:
            return int((self.free - self._result_bytes) * _DEFAULT_FRACTION)
        return (self._memory if self._memory <= _SMALL_BYTES else min(self._memory, self.free)) - self._result_bytes

    def allows(self, size: float) -> bool:
        """Tell whether `size` bytes fit in the working bytes."""
        return self.is_surely_enough(size) or size <= self.working

    def is_surely_enough(self, size: float) -> bool:
        """Tell whether `size` bytes fit on every master, whatever memory is free there."""
        return self._memory is None and size <= _SMALL_BYTES

    def fraction(self, portion: float, at_most: int) -> int:
        """Return a portion of the working bytes, for something that gains nothing past `at_most`."""
        return at_most if self.allows(at_most / portion) else int(self.working * portion)

    def refusal(self, needed: float, what: str) -> MemoryError:
        """Return the error for something that cannot be made to fit."""
        remedy = "raise memory="
        if self._memory is None:
            room = f"the default budget is {rounded_size(self.working)}, half of what this process may still allocate"
        else:
            room = f"memory= leaves {rounded_size(self.working)}"
        if self._result_bytes + needed > self.free:
            room = f"this process may allocate only {rounded_size(self.free - self._result_bytes)} more"
            remedy = "free some memory"
        beside = f" beside the result's {rounded_size(self._result_bytes)}" if self._result_bytes > needed / 100 else ""
        remedy += ", or pass out=" if beside else ""
        return MemoryError(f"{what} takes {rounded_size(needed)}, but {room}{beside}; {remedy}")
