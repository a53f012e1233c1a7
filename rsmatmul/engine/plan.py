"""Plans, as pure functions of a problem and its resources. They are values, and calls that are alike share them.

An `Outline` is all that can be decided before any data is read. A `Plan` is for one of its sections, once the surveys
have given the primes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..arrays import Shape, split_range
from ..caching import cached
from ..codes.dealing import jobs_per_step
from ..codes.encoding import BATCH_BYTES
from ..lazy import lazy
from ..numbers.embedding import Embedding
from ..runtime import scratch, threads
from .master_memory import MasterMemory, storage_bytes, window_entry_bytes
from .memory_model import SURVEYED_LINE_BYTES, lines_bytes
from .problem import Problem, Step
from .regions import Region, Sizes
from .resources import Budget, Resources
from .shapes import FoldedMatrices
from .tiling import best_tiling

#: A window that is surveyed takes this many bytes: enough to outweigh the calls, and few enough to stay in cache.
SURVEY_BYTES = 4 << 20
#: With a checkpoint, a tile has at most this many entries, so that a kill costs little whatever the budget.
CHECKPOINT_ENTRIES = 1 << 22

# Each operand's lines may take this fraction of the budget; likewise a window that is surveyed, and a batch of shares.
_LINES_FRACTION, _SURVEY_FRACTION, _BATCH_FRACTION = 1 / 16, 1 / 4, 1 / 64
# Each thread should have this much of the budget, so that its scratch leaves room for the data.
_THREAD_BYTES = 24 << 20
# The allocator can reuse the residues of this many entries of a, in some twenty lanes, from one job to the next.
_REUSED_ENTRIES = 1 << 20
# The jobs of an operand that is stored in strips may take this fraction of the budget, and the strips take the rest.
_STORED_WINDOW_FRACTION = 3 / 4
# The tables of the most primes that floats can take need this much, on the kernel whose tables are largest.
_WIDEST_TABLES_BYTES = 12 << 20


@dataclass(frozen=True, eq=False)
class Outline:
    problem: Problem
    resources: Resources
    threads: int
    #: The kernels' pieces are fitted to so many bytes.
    scratch_bytes: int
    #: A window may take this much while it is surveyed, or read back from `out`.
    survey_bytes: int
    section_sizes: Sizes
    #: A section's windows are worth reading whole, in the hope that one job will do.
    may_hold: bool
    #: Every section holds b, so it is first copied.
    copies_b: bool
    #: The surveys by term fit, which balancing takes.
    may_balance: bool
    #: Wide numbers might leave no room for even the smallest tile.
    is_tight: bool

    @lazy
    def section_count(self) -> int:
        return self.problem.whole.count(self.section_sizes)

    def sections(self) -> Iterable[Region]:
        whole = self.problem.whole
        return [whole] * self.section_count if self.section_count <= 1 else whole.split(self.section_sizes)


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    section: Region
    sizes: Sizes
    jobs_at_once: int
    #: Each encoder may make so many bytes of shares ahead.
    batch_bytes: int
    #: A stored operand's windows are converted in strips of at most so many rows.
    strip_rows: int | None = None
    #: A transport's buffers outlast the call, for which a caller's budget or a product in tiles has no room.
    may_keep_buffers: bool = False
    #: A step's lanes are cut into at most so many jobs.
    jobs_per_step: int = 1

    def steps(self, regions: list[Region]) -> Iterable[Step]:
        return self._only_step if regions == [self.section] and self._only_step else self._steps(regions)

    def tile_count(self, regions: list[Region]) -> int:
        return len(regions) if self._only_step else sum(region.count(self.sizes) for region in regions)

    def _steps(self, regions: list[Region]) -> Iterator[Step]:
        for tile in (tile for region in regions for tile in region.split(self.sizes)):
            yield from (self.problem.step(tile, terms) for terms in split_range(self.problem.terms, self.sizes.terms))

    @lazy
    def _only_step(self) -> list[Step]:
        is_one_job = all(map(int.__ge__, self.sizes, self.problem.sizes(self.section)))
        return list(self._steps([self.section])) if is_one_job else []


def _budget(problem: Problem, resources: Resources, value_bytes: int) -> Budget:
    entries = 0 if resources.out or resources.only_stores else problem.result.entries
    return resources.budget.beside_result(problem.result.shape, entries * value_bytes)


@cached
def make_outline(problem: Problem, resources: Resources) -> Outline:
    """Raise if the result has no room."""
    budget = _budget(problem, resources, problem.kind.dtype.itemsize)
    count = resources.threads if budget.memory is None else min(budget.working // _THREAD_BYTES, resources.threads)
    sizes, thin_rows = _section_sizes(problem, resources, budget), _rows_of_thin_product(problem, resources)
    sizes = sizes._replace(rows=min(thin_rows or sizes.rows, sizes.rows))
    terms = sizes.stack * sum(problem.layout.a.terms.sizes)
    return Outline(
        problem,
        resources,
        threads=max(count, 1),
        scratch_bytes=budget.working,
        survey_bytes=budget.fraction(_SURVEY_FRACTION, SURVEY_BYTES),
        section_sizes=sizes,
        may_hold=not problem.can_be_cut or _may_hold(problem, resources, budget, sizes, bool(thin_rows)),
        copies_b=bool(thin_rows),
        may_balance=2 * terms * SURVEYED_LINE_BYTES <= budget.working * _SURVEY_FRACTION,
        is_tight=max(storage_bytes(problem, resources, Sizes(1, 1, 1, 1))) + _WIDEST_TABLES_BYTES > budget.working,
    )


def _section_sizes(problem: Problem, resources: Resources, budget: Budget) -> Sizes:
    """A section is surveyed as a whole, so its lines must fit in a part of the budget."""
    stack, rows, terms, columns = (max(size, 1) for size in problem.sizes(problem.whole))
    if not problem.can_be_cut:
        return Sizes(stack, rows, terms, columns)
    needed = stack * max(sum(problem.layout.band.sizes), sum(problem.columns.sizes), 1) * SURVEYED_LINE_BYTES
    lines = max(stack * max(rows, columns) * budget.fraction(_LINES_FRACTION, needed) // needed, 16)
    grid = resources.operands[0].grid
    rows = min(rows, lines) if grid is None else grid.section_rows or rows
    return Sizes(min(max(lines // max(rows, columns), 1), stack), rows, terms, min(columns, lines))


def _rows_of_thin_product(problem: Problem, resources: Resources) -> int | None:
    """Return how many rows of a large a should go together, if threads multiply it by a thin b.

    Such a product is bound by memory, and a third of its time would go into fresh pages for a's residues.
    """
    (stack, rows, terms, columns), a = problem.sizes(problem.whole), resources.operands[0]
    is_large = rows * terms + terms * columns + rows * columns >= 4 * _REUSED_ENTRIES
    is_free = problem.can_be_cut and not (resources.budget.memory or resources.has_checkpoint or a.is_private)
    is_plain = stack == 1 and a.buffers is None and all(spec.matrices.gives_views for spec in problem.specs)
    if not (is_large and terms and is_free and is_plain) or resources.workers.compute_spares:
        return None
    return _REUSED_ENTRIES // terms if columns <= min(_REUSED_ENTRIES // terms // 8, 16) else None


def _may_hold(problem: Problem, resources: Resources, budget: Budget, sizes: Sizes, copies_b: bool) -> bool:
    whole, grid = problem.sizes(problem.whole), resources.operands[0].grid
    # Held lines have no digests, so no other section may read them.
    is_read_once = sizes.stack >= whole.stack and sizes.columns >= whole.columns
    is_read_once &= copies_b or sizes.rows >= whole.rows
    if resources.has_checkpoint or not is_read_once or (grid and not grid.is_one_window):
        return False
    needed = storage_bytes(problem, resources, sizes)[0]
    for spec, access, shape in zip(problem.specs, resources.operands, problem.window_shapes(sizes), strict=True):
        # No entry's residues take less than a byte, unless they are made strip by strip.
        residue_bytes = not (access.grid and access.grid.strip_rows)
        needed += math.prod(shape) * (window_entry_bytes(problem, spec, access, is_held=True) + residue_bytes)
    return needed <= budget.working


@cached
def make_plan(
    outline: Outline, section: Region, embedding: Embedding, stored_lanes: Shape, is_held: bool
) -> Plan | None:
    """Return the fastest plan that fits, or raise with what the smallest job would take.

    Held lines serve only a single job, so there may be no plan for them.
    """
    problem, resources = outline.problem, outline.resources
    budget, whole = _budget(problem, resources, embedding.value_bytes), problem.sizes(section)
    batch_bytes, room = budget.fraction(_BATCH_FRACTION, BATCH_BYTES), budget.working - lines_bytes(problem, section)
    model, grid = MasterMemory(problem, embedding, resources, stored_lanes, batch_bytes), resources.operands[0].grid
    most_entries = CHECKPOINT_ENTRIES if resources.has_checkpoint else math.inf

    def fastest(fixed: Sizes | None = None, fraction: float = 1) -> Sizes | None:
        return best_tiling(model, whole, int(fraction * room), _chunks(problem, resources), most_entries, fixed)

    def with_jobs(sizes: Sizes) -> Plan:
        is_roomy = budget.memory is None and sizes == problem.sizes(problem.whole)
        strip_rows = model.strip_rows if (model.strip_rows or math.inf) < sizes.rows else None
        scheme, jobs, is_stored = problem.scheme, 1, grid or resources.only_stores
        if scheme.dealt_to and problem.can_be_cut and resources.workers.is_remote and not is_stored:
            lanes, work = sizes.stack * len(embedding.moduli), math.prod(sizes) * model.entry_bytes
            jobs = int(jobs_per_step(lanes, work, scheme.min_results, scheme.dealt_to))
        return Plan(problem, section, sizes, model.jobs_at_once, batch_bytes, strip_rows, is_roomy, jobs)

    with threads.limited(outline.threads), scratch.limited(outline.scratch_bytes):
        model.is_held, one_job = is_held, Sizes(*(max(size, 1) for size in whole))
        needed = model.peak_bytes(one_job, one_job)
        if section == problem.whole and not isinstance(problem.result, FoldedMatrices):
            needed -= budget.result_bytes  # The tile is the result, which has its room already.
        if needed <= room and section.entries <= most_entries and (not grid or grid.rows is grid.terms is None):
            return with_jobs(one_job)
        if not problem.can_be_cut:
            raise budget.refusal(needed, "a convolution is not cut into tiles, and this one")
        if is_held:
            return None

        # Remote workers get the next job before the last is decoded.
        model.jobs_at_once = 1 + resources.workers.is_remote
        on_grid = grid and Sizes(1, *grid.window(whole.rows, whole.terms), None)
        if on_grid and (sizes := fastest(on_grid)):
            return with_jobs(sizes)
        if (grid or resources.only_stores) and resources.workers.is_remote and resources.workers.can_cache:
            # A product has a job for each window, so few windows matter more than few strips. Even the smallest strips
            # are better than sending a for every product.
            usual_rows, model.strip_rows = model.strip_rows, problem.scheme.m
            sizes = fastest(on_grid, _STORED_WINDOW_FRACTION) or (on_grid and fastest(on_grid._replace(columns=1)))
            if sizes:
                model.strip_rows = rows = sizes.rows
                while rows > problem.scheme.m and model.peak_bytes(sizes, whole) > room:
                    model.strip_rows = rows = max(3 * rows // 4, problem.scheme.m)
                return with_jobs(sizes)
            model.strip_rows = usual_rows
        if sizes := fastest():
            return with_jobs(sizes)
        smallest = Sizes(*map(min, (1, problem.scheme.m, problem.scheme.inner, problem.scheme.n), one_job))
        if (needed := model.peak_bytes(smallest, whole)) > room:
            raise budget.refusal(needed + budget.working - room, "the smallest tile of this product")
        return with_jobs(smallest)


def _chunks(problem: Problem, resources: Resources) -> Sizes:
    """Return the sizes that tiles follow: the chunks of `out`, so that none is written twice, or the operands'."""
    (a_rows, a_terms), (b_columns, b_terms) = (spec.chunks for spec in problem.specs)
    rows, columns = problem.result.rows_and_columns(resources.out and resources.out.chunks)
    return Sizes(1, rows if rows > 1 else a_rows, max(a_terms, b_terms), columns if columns > 1 else b_columns)
