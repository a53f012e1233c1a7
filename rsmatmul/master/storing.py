import math
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, row_major_windows
from ..codes.job import Job
from ..engine.options import Options
from ..engine.plan import SURVEY_BYTES
from ..engine.resources import Budget
from ..operands.operand import Operand
from ..operands.overlap import Provenance
from ..runtime import floating, scratch, threads
from ..runtime.memory import plannable_memory
from .dispatcher import Dispatcher
from .setup import Master
from .sources import EncodedWindow
from .stored import Expected, Stored
from .surveyor import PlannedSection

# The master's copy stays in memory if it takes at most this fraction of the budget.
_COPY_FRACTION = 1 / 4
# The surveys and the sketches may take this fraction of the budget, up to so many bytes. The others go to a file.
_SUMMARIES_FRACTION, _MOST_SUMMARIES_BYTES = 1 / 16, 1 << 30


def store(master: Master, a: Any, options: Options, cache_keys: set[int], is_private: bool, b: Expected) -> Stored:
    """The keys of all shares that are ever sent go into `cache_keys`. An `a` that is private needs no copy."""
    operand, axis = master.own_part(a)
    if operand.ndim not in (1, 2):
        raise ValueError(f"a stored operand must be a matrix or a vector, but its shape is {operand.shape}")
    master.begin(options)
    provenance = Provenance(operand) if options.secret == "a" and not is_private else None
    budget = Budget(options.memory, plannable_memory(is_small_call=False))
    values, bytes_in_memory = (operand.read_all(), 0) if is_private else _private_copy(operand, budget)
    copy, free = replace(operand, source=values, origin=None), plannable_memory(is_small_call=False)
    stored = Stored(copy, axis, master.call_number, provenance, cache_keys, free)
    summaries_bytes = budget.fraction(_SUMMARIES_FRACTION, _MOST_SUMMARIES_BYTES)
    is_float = operand.dtype.kind in "fc"
    dtype = None if is_float or operand.field_class else np.dtype(object)  # No result is then refused as too large.
    room, bits = options.memory and options.memory - bytes_in_memory - summaries_bytes, options.precision
    options = replace(options, dtype=dtype, faults=b.faults, precision=bits if is_float else None, memory=room)
    with floating.default_environment(subnormals=is_float), stored.summaries.spilling(summaries_bytes):
        _send_shares(master, stored, options, b)
    master.barrier()
    return stored


def _send_shares(master: Master, stored: Stored, options: Options, b: Expected) -> None:
    """Plan each section as a product would, and run only the first half of its steps: encoding and sending a."""
    call, source = master.storing_call(stored, options, b)
    surveyor, dispatcher, stored.scheme = master.surveyor(call), master.dispatcher(call, None), call.problem.scheme
    with threads.limited(surveyor.outline.threads), scratch.limited(surveyor.outline.scratch_bytes):
        surveyor.check_all_sections()
        for region in surveyor.outline.sections():
            planned = surveyor.plan(region, exact=True)
            if stored.grid is None:
                source.adopt(planned.section, planned.plan)
                surveyor.outline = surveyor.make_outline()
            if stored.grid and (stored.grid.is_one_window or call.transport.is_remote):
                _send_section(planned, dispatcher)
    source.end(succeeded=True)


def _send_section(planned: PlannedSection, dispatcher: Dispatcher) -> None:
    """Send each window's shares a strip at a time, and then give its encoder its sketch."""
    _, plan, (source, _), groups = planned
    for step in plan.steps([plan.section]):
        encoders, _, temporary_keys = source.encode(groups, plan, step.windows[0], is_reused=False)
        # A window off the grid gets its shares with each product.
        while encoders and encoders[0].cache_key is not None and not temporary_keys:
            encoder = encoders.pop(0)
            for _, strip in encoder.strips():
                dispatcher.store(Job(step.operation, strip.lanes, (strip,), step.placement))
                del strip  # The sketch converts the strips again, and needs the last one's memory.
            dispatcher.sketch(Job(step.operation, encoder.lanes, (encoder,), step.placement), step.tile)
            source.keep_sketches(EncodedWindow([encoder]))
            del encoder  # The next window needs its memory.


def _private_copy(operand: Operand, budget: Budget) -> tuple[Array, int]:
    """Copy the values to where nothing else can reach them. Also return their bytes in memory, or 0 for a file."""
    dtype, size = operand.dtype, math.prod(operand.shape) * operand.dtype.itemsize
    entries = max(budget.fraction(_COPY_FRACTION, SURVEY_BYTES) // (2 * dtype.itemsize), 1)
    windows = row_major_windows(operand.shape, entries)
    if dtype.kind == "O" and 2 * size > budget.working:
        raise budget.refusal(2 * size, "Python integers cannot go to a file, and storing these")
    if dtype.kind == "O" or size <= budget.working * _COPY_FRACTION:
        values = np.empty(operand.shape, dtype)
        for window in windows:
            values[window] = operand.read(window)
        return values, size
    with tempfile.TemporaryFile(prefix="rsmatmul-") as file:
        for window in windows:  # The windows follow each other in the file, and a full disk raises here.
            file.write(np.ascontiguousarray(operand.read(window), dtype).data)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r", shape=operand.shape)), 0
