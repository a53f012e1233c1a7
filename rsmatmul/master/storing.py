"""This module stores an operand: it leaves its shares on the workers, and a private copy on the master."""

from __future__ import annotations

import math
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, row_major_windows, split_range
from ..codes.encoding import Encoder
from ..codes.matrix_product import MatrixProduct
from ..engine import steps
from ..engine.options import Options
from ..engine.regions import Region
from ..engine.statistics import Statistics
from ..engine.steps import SectionPlan
from ..operands.operand import Operand
from ..operands.overlap import Provenance
from ..operands.validation import as_operand
from ..runtime import floating, scratch, threads
from . import collectives
from .budget import Budget
from .cache import ShareCache
from .call import Call, Context, make_call
from .driver import begin
from .group import MasterGroup
from .parts import Part
from .reading import SURVEY_BYTES
from .sections import SectionPlanner
from .share_sender import ShareSender
from .sizing import Sizing, Tiling
from .window_encoders import WindowEncoders

# The master's copy stays in memory if it takes at most this fraction of the budget.
_COPY_FRACTION = 1 / 4
# The surveys and the sketches may take this fraction of the budget, up to so many bytes. The others go to a file.
_SUMMARIES_FRACTION, _MOST_SUMMARIES_BYTES = 1 / 16, 1 << 30


def store(a: Any, options: Options, context: Context, cache: ShareCache, is_private: bool) -> Part:
    """Send the shares of `a` to the workers, record them in `cache`, and return the master's copy.

    An `a` that is private already serves as that copy.
    """
    group, statistics = context.group, Statistics()
    cache.call_number = group.call_number
    if group.others and not isinstance(a, Part):
        raise TypeError("with several masters, a must be this master's part: pass cluster.part(its rows)")
    operand, axis = a.validated("a") if isinstance(a, Part) else (as_operand("a", a), 0)
    if operand.ndim not in (1, 2):
        raise ValueError(f"a stored operand must be a matrix or a vector, but its shape is {operand.shape}")
    begin(context, options, statistics)
    if options.secret == "a" and not is_private:
        cache.secret_provenance = Provenance(operand)
    budget = Budget(options.memory, operand.shape)
    values, bytes_in_memory = (operand.read_all(), 0) if is_private else _private_copy(operand, budget)
    summaries_bytes = budget.fraction(_SUMMARIES_FRACTION, _MOST_SUMMARIES_BYTES)
    cache.free_memory = budget.free
    copy = Part(replace(operand, source=values, origin=None), axis)
    is_float = operand.dtype.kind in "fc"
    options = replace(
        options,
        dtype=None if is_float or operand.field_class else np.dtype(object),  # No result is then refused as too large.
        precision=options.precision if is_float else None,
        memory=options.memory and options.memory - bytes_in_memory - summaries_bytes,
    )
    with floating.default_environment(subnormals=is_float), cache.summaries.spilling(summaries_bytes):
        call = make_call(MatrixProduct, copy, _placeholder(operand, axis, group, options), options, context, cache)
        _send_shares(call, cache, statistics)
    return copy


def _send_shares(call: Call, cache: ShareCache, statistics: Statistics) -> None:
    """Plan each section as a product would, and run only the first half of its jobs: encoding and sending a."""
    problem, sizing = call.problem, Sizing(call, only_stores=True)
    section_sizes = sizing.section_sizes() if problem.whole.entries else None
    cache.scheme = problem.scheme
    if section_sizes is None:
        return
    if section_sizes.rows < len(problem.whole.rows):
        cache.section_rows = section_sizes.rows
    planner, sender = SectionPlanner(call, sizing, statistics), ShareSender(call, statistics.began)
    with threads.limited(sizing.threads), scratch.limited(sizing.scratch_budget):
        if problem.scheme.is_secret and problem.whole.count(section_sizes) > 1:
            planner.check_all_sections(section_sizes)
        for section in problem.whole.split(section_sizes):
            plan, tiling = planner.plan(section, exact=True)
            whole, job = problem.sizes(section), tiling.sizes
            if not cache.primes:
                cache.primes, cache.strip_rows = plan.embedding.primes, tiling.strip_rows
                cache.window = (
                    job.rows if job.rows < whole.rows else None,
                    job.terms if job.terms < whole.terms else None,
                )
            cache.lanes = max(cache.lanes, len(plan.embedding.moduli))
            if cache.is_one_window or call.context.transport.is_remote:
                window_sizes = cache.sizes(whole)._replace(columns=1)
                _store_section(call, plan, section, tiling._replace(sizes=window_sizes), sender)
    call.context.group.barrier()


def _store_section(call: Call, plan: SectionPlan, section: Region, tiling: Tiling, sender: ShareSender) -> None:
    assert call.cache is not None
    encoders = WindowEncoders(call, plan, tiling)
    for tile in section.split(tiling.sizes):
        for terms in split_range(call.problem.terms, tiling.sizes.terms):
            encoder = encoders.encode(0, tile, terms).encoder
            _store_window(call, plan, tile, terms, encoder, sender)
            call.cache.keep_sketch(encoder)
            del encoder  # The next window needs its memory.


def _store_window(
    call: Call, plan: SectionPlan, tile: Region, terms: range, encoder: Encoder, sender: ShareSender
) -> None:
    """Send a window's shares a strip at a time, and then give its encoder its sketch."""
    for _, strip in encoder.strips():
        sender.send(steps.make_job(plan, tile, terms, (strip,)))
        del strip  # The sketch converts the strips again, and needs the last one's memory.
    job = steps.make_job(plan, tile, terms, (encoder,))
    if job.placement is None:
        assert isinstance(job.operation, MatrixProduct)
        job.operation.left_sketch(encoder)
    else:
        collectives.shared_left_sketch(call.context.group, call.problem, tile, job)


def _placeholder(operand: Operand, axis: int, group: MasterGroup, options: Options) -> Part:
    """Return this master's part of a vector of zeros of the same kind, which stands for the `b` to come."""
    terms = operand.shape[-1]
    if axis == 0:
        terms = terms // group.size + (group.rank < terms % group.size)
    # Python integers, and floats without a precision, cannot be a secret b. Integers of a fixed size still can.
    needs_precision = operand.dtype.kind in "fc" and 1 in options.secrecy.sides and options.precision is None
    zero = np.zeros((), np.int64 if operand.dtype == object or needs_precision else operand.dtype)
    zeros = np.broadcast_to(zero, (terms,))
    return Part(Operand("b", zeros, zeros.shape, zeros.dtype, operand.field_class), 0)


def _private_copy(operand: Operand, budget: Budget) -> tuple[Array, int]:
    """Copy the values to where nothing else can reach them. Also return their bytes in memory, or 0 for a file."""
    dtype = operand.dtype
    size = math.prod(operand.shape) * dtype.itemsize
    entries = max(budget.fraction(_COPY_FRACTION, SURVEY_BYTES) // (2 * dtype.itemsize), 1)
    windows = row_major_windows(operand.shape, entries)
    if dtype.kind == "O" and not budget.allows(2 * size):
        raise budget.refusal(2 * size, "Python integers cannot go to a file, and storing these")
    if dtype.kind == "O" or budget.allows(size / _COPY_FRACTION):
        values = np.empty(operand.shape, dtype)
        for window in windows:
            values[window] = operand.read(window)
        return values, size
    with tempfile.TemporaryFile(prefix="rsmatmul-") as file:
        for window in windows:  # The windows follow each other in the file, and a full disk raises here.
            file.write(np.ascontiguousarray(operand.read(window), dtype).data)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r", shape=operand.shape)), 0
