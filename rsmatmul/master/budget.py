"""How much memory a call may allocate."""

from __future__ import annotations

from ..lazy import lazy
from ..runtime.memory import free_memory

#: Without memory=, a call works in this part of what the process may still allocate once the result has its room.
DEFAULT_PART = 0.5
# A call that needs less than this does not ask the system what is free, which takes longer than a small product.
_SMALL = 16 << 20


def in_words(size: float) -> str:
    """Bytes, for a message."""
    return f"{size / 1e6:,.0f} MB" if size >= 1e7 else f"{size / 1e3:,.0f} kB"


class Budget:
    """`memory` is the caller's keyword. The result counts in it unless it goes to `out`."""

    def __init__(self, memory: int | None, result_shape: tuple[int, ...]) -> None:
        self._memory = memory
        self._result_shape = result_shape
        self._result_bytes = 0

    @lazy
    def _free(self) -> int:
        return free_memory()

    def reserve_for_result(self, size: int) -> None:
        """Set so many bytes aside, or raise if the result has nowhere to go."""
        self._result_bytes = max(self._result_bytes, size)
        if self._memory is not None and size >= self._memory:
            room = f"memory= allows {in_words(self._memory)}"
        elif size > _SMALL and size >= self._free:
            room = f"this process may allocate only {in_words(self._free)} more"
        else:
            return
        raise MemoryError(
            f"a {' x '.join(map(str, self._result_shape))} result takes {in_words(size)}, but {room}; "
            "pass out= a memory map or a Zarr array"
        )

    @property
    def working(self) -> int:
        """The bytes for everything but the result."""
        if self._memory is None:
            return int((self._free - self._result_bytes) * DEFAULT_PART)
        return (self._memory if self._memory <= _SMALL else min(self._memory, self._free)) - self._result_bytes

    def allows(self, size: float) -> bool:
        """Whether so much fits in the working bytes."""
        return self.is_surely_enough(size) or size <= self.working

    def is_surely_enough(self, size: float) -> bool:
        """Whether so much fits on every master, whatever memory is free there."""
        return self._memory is None and size <= _SMALL

    def part(self, fraction: float, at_most: int) -> int:
        """A fraction of the working bytes, for something that gains nothing past `at_most`."""
        return at_most if self.allows(at_most / fraction) else int(self.working * fraction)

    def refusal(self, needed: float, what: str) -> MemoryError:
        """The error for something that cannot be made to fit."""
        remedy = "raise memory="
        if self._memory is None:
            room = f"the default budget is {in_words(self.working)}, half of what this process may still allocate"
        else:
            room = f"memory= leaves {in_words(self.working)}"
        if self._result_bytes + needed > self._free:
            room = f"this process may allocate only {in_words(self._free - self._result_bytes)} more"
            remedy = "free some memory"
        beside = f" beside the result's {in_words(self._result_bytes)}" if self._result_bytes > needed / 100 else ""
        remedy += ", or pass out=" if beside else ""
        return MemoryError(f"{what} takes {in_words(needed)}, but {room}{beside}; {remedy}")
