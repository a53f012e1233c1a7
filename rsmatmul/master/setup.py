import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..codes.schemes import make_scheme
from ..engine.options import Options
from ..engine.problem import Arrangement, Problem, kind_for
from ..engine.statistics import Statistics
from ..operands.labels import refuse_other_order_of_out
from ..operands.operand import Form, Operand
from ..operands.overlap import Provenance
from ..operands.part import Part
from ..operands.validation import as_operand, as_operands
from ..report import Progress
from ..transports.interface import Session, Transport
from .call import Call
from .choosing import dealt_if_sooner
from .destination import Destination
from .dispatcher import Dispatcher
from .driver import Driver
from .handing import Dealing, Handing
from .sources import ShareSource, StreamedSource
from .stored import Expected, Stored, StoredSource, TypicalQuery
from .surveyor import Surveyor

# Threads share one machine's cores, so a split gains them no time, and costs the encoding and the decoding.
_UNSPLIT = make_scheme("polynomial", (1, 1), 6)


Described = tuple[tuple[Operand, Operand], Arrangement]


class Master:
    """This process in one call, when it is the only master. `group.GroupMaster` is one of several."""

    rank = call_number = 0

    def __init__(self, transport: Transport, session: Session) -> None:
        self.transport, self.session, self.statistics = transport, session, Statistics()
        self.deadline = math.inf

    def begin(self, options: Options) -> None:
        """Refuse a secret that the transport cannot keep. Then set the deadline, and wait for on-demand workers."""
        if options.secret:
            self.transport.check_secrecy(options.workers, options.secrecy.colluders)
        self.deadline = self.statistics.began + (options.timeout or math.inf)
        self.session.await_workers(options.workers_to_start, self.deadline)

    def fail(self, error: BaseException) -> None:
        """Note that the call has raised."""

    def surveyor(self, call: Call) -> Surveyor:
        return Surveyor(call)

    def dispatcher(self, call: Call, progress: Callable[[Progress], object] | None) -> Dispatcher:
        is_dealt = call.problem.scheme.dealt_to and call.destination
        return Dispatcher(call, Dealing(call) if is_dealt else Handing(call), progress)

    def driver(self, call: Call, progress: Callable[[Progress], object] | None) -> Driver:
        return Driver(call, self.surveyor(call), self.dispatcher(call, progress))

    # ---- Products ----

    def product_call(self, problem_type: type[Problem], a: Any, b: Any, options: Options) -> Call:
        """`a` may be a `Stored`."""
        stored = a if isinstance(a, Stored) else None
        if stored and stored.scheme and stored.scheme.dealt_to and options.rule.counts_on_the_code:
            stored = None  # Its shares cannot serve, so a is sent anew, if its split allows a worker to have just one.
        operands, arrangement = self._describe(problem_type, a, b, options)
        if options.secret in ("a", "b") and self._shares_a_secret(operands, options, stored):
            try:
                problem = self._problem(problem_type, arrangement, replace(options, secret="both"), stored)
            except ValueError as error:
                why = f"a and b share their storage, so secret={options.secret!r} must hide both, but"
                raise ValueError(f"{why} {error}") from None
        else:
            problem = self._problem(problem_type, arrangement, options, stored)
        if options.checkpoint is not None and not hasattr(options.out, "__getitem__"):
            raise TypeError("with checkpoint=, finished tiles are read back from out=, so it must take slicing too")
        transport, destination = self.transport, Destination(problem, options.out, operands)
        own = StoredSource(problem, stored, transport) if stored else StreamedSource(problem, 0, operands[0], transport)
        return self._call(problem, options, (own, StreamedSource(problem, 1, operands[1], transport)), destination)

    def _describe(self, problem_type: type[Problem], a: Any, b: Any, options: Options) -> Described:
        # A part is the whole operand when there is one master.
        a = a.operand if isinstance(a, Stored) else a.validated("a")[0] if isinstance(a, Part) else a
        b = b.validated("b")[0] if isinstance(b, Part) else b
        left, right = operands = as_operands(a, b, contracted=problem_type.can_be_cut)
        arrangement = Arrangement((left.form, right.form), *problem_type.arrange(left.shape, right.shape))
        if options.out is not None and problem_type.can_be_cut:
            refuse_other_order_of_out(options.out, left, right)
        return operands, arrangement

    def _shares_a_secret(self, operands: tuple[Operand, Operand], options: Options, stored: Stored | None) -> bool:
        """Tell whether the operand that is no secret has entries of the other, for which a stored one cannot allow."""
        provenance = Provenance(operands[0]) if stored is None else stored.secret_provenance
        is_shared = self._anywhere(provenance is not None and provenance.is_shared_by(operands[1]))
        if is_shared and stored is not None:
            cause = f"b shares its storage with the matrix that was stored with secret={options.secret!r}"
            raise ValueError(f"{cause}, and would go to the workers in the clear; store that with secret='both'")
        return is_shared

    def _anywhere(self, is_so_here: bool) -> bool:
        return is_so_here

    def _problem(
        self, problem_type: type[Problem], arrangement: Arrangement, options: Options, stored: Stored | None
    ) -> Problem:
        (forms, _, layouts), transport, size = arrangement, self.transport, self.transport.size
        if transport.members == ():
            raise ValueError("the cluster has no workers; add one")
        kind = kind_for(*forms, options)
        if stored is not None and stored.scheme is not None:
            return problem_type.of(stored.scheme, kind, arrangement, self.rank)
        if size is None and not transport.is_remote and problem_type.can_be_cut and options.leaves_workers_open:
            return problem_type.of(_UNSPLIT, kind, arrangement, self.rank)
        scheme = problem_type.scheme_for(options, layouts, self.rank, size)
        problem = problem_type.of(scheme, kind, arrangement, self.rank)
        if transport.is_remote and size is not None:
            transport.check_count(scheme.workers, size, options.rule.faults_allowed(scheme))
            if options.split is None and problem_type.can_be_cut:
                kernels = partial(self.session.kernels, scheme.workers, 1, self.deadline)
                scheme = dealt_if_sooner(problem, options, transport, kernels, bool(stored))
        return problem if scheme is problem.scheme else problem_type.of(scheme, kind, arrangement, self.rank)

    def _call(
        self, problem: Problem, options: Options, sources: tuple[ShareSource, ShareSource], to: Destination | None
    ) -> Call:
        options.rule.check(problem.scheme)
        adversaries = {} if options.inject is None else options.adversaries(problem.scheme)
        self.transport.check([(x, one) for x, given in adversaries.items() for one in given])
        transport, session = self.transport, self.session
        return Call(problem, options, transport, session, self.statistics, self.deadline, sources, to, adversaries)

    # ---- Storing ----

    def own_part(self, a: Any) -> tuple[Operand, int]:
        """Return an operand that is to be stored, and the axis along which the masters have cut it."""
        return a.validated("a") if isinstance(a, Part) else (as_operand("a", a), 0)

    def storing_call(self, stored: Stored, options: Options, b: Expected) -> tuple[Call, StoredSource]:
        """Return the call for the product of `stored` and a typical b, which has a form and no data."""
        a = stored.operand
        # Python integers, and floats without a precision, cannot be a secret b. Integers of a fixed size still can.
        needs_precision = a.dtype.kind in "fc" and 1 in options.secrecy.sides and options.precision is None
        dtype = np.dtype(np.int64) if a.dtype == object or needs_precision else a.dtype
        form = Form("b", a.shape[-1:] + b.columns, dtype, a.field_class, None)
        problem = self._problem(Problem, self._arrange_stored(stored, form, options), options, stored)
        source = StoredSource(problem, stored, self.transport)
        return self._call(problem, options, (source, TypicalQuery(problem, b.bits)), None), source

    def _arrange_stored(self, stored: Stored, b: Form, options: Options) -> Arrangement:
        return Arrangement((stored.operand.form, b), *Problem.arrange(stored.operand.shape, b.shape))

    def barrier(self) -> None:
        """Return once no master can fail any more."""
