import math
from collections.abc import Callable, Sequence

from ..codes.schemes import PolynomialScheme, Scheme, dealt_scheme, make_scheme
from ..engine.options import Options
from ..engine.plan import CHECKPOINT_ENTRIES
from ..engine.problem import Problem
from ..field.kernels.costs import GPU_KERNEL
from ..planning.model import CostModel, entry_bytes, least_lanes, sooner_dealt
from ..transports.interface import Transport

# A product that one worker does in less time is not worth more tasks, whatever the model says.
_LEAST_SECONDS = 0.1


def dealt_if_sooner(
    problem: Problem, options: Options, transport: Transport, get_kernels: Callable[[], Sequence[str]], is_stored: bool
) -> Scheme:
    """Return the problem's scheme, in which each worker has one share, or a finer one whose shares are dealt."""
    scheme, dtype, (stack, rows, terms, columns) = problem.scheme, problem.kind.dtype, problem.sizes(problem.whole)
    is_plain = isinstance(scheme, PolynomialScheme) and not (scheme.dealt_to or scheme.is_secret or options.audit)
    if not is_plain or scheme.workers < 2 or options.obstacle_to_dealing(transport.masters):
        return scheme
    size, lanes = stack * entry_bytes(options.modulus, dtype, terms), stack * least_lanes(dtype)
    is_remote = transport.has_costly_links
    model = CostModel(rows, terms, columns, scheme.inner, size, is_stored=is_stored, is_remote=is_remote, lanes=lanes)
    if model.worker_seconds(1, 1) < _LEAST_SECONDS:
        return scheme
    if not is_stored:
        model = model.for_one_tile(options.memory, CHECKPOINT_ENTRIES if options.checkpoint else math.inf)
    split = sooner_dealt(model, scheme, options.modulus)
    if split and GPU_KERNEL in (kernels := get_kernels()):  # That may take a connection, so it comes last.
        split = sooner_dealt(model.on_gpus(kernels, scheme.workers), scheme, options.modulus)
    return dealt_scheme(make_scheme(scheme.name, split, None, scheme.inner), scheme.workers) if split else scheme
