from collections.abc import Callable
from typing import Any, TypeVar

from ..display.progress import progress_callback
from ..engine.options import Options
from ..engine.problem import Problem
from ..runtime import floating
from ..runtime.installation import warn_of_build_failure
from ..transports.interface import Transport
from .setup import Master

T = TypeVar("T")


def in_session(transport: Transport, work: Callable[[Master], T]) -> T:
    """Do a call's work in a session of its own. If the work raises on one master, it raises on all."""
    warn_of_build_failure()
    role = Master
    if transport.masters > 1:
        from .group.roles import GroupMaster as role
    session = transport.open()
    try:
        with session.lease:
            master = role(transport, session)
            try:
                return work(master)
            except BaseException as error:
                master.fail(error)
                raise
    finally:
        # On Python 3.14, an exception from a signal handler can land between `__enter__` and the block.
        if session.lease.locked():
            session.lease.release()
        session.close()


def compute(
    kind: type[Problem], a: Any, b: Any, get_options: Callable[[], Options], transport: Transport, return_report: bool
) -> Any:
    """Return a product, alone or with its report. `get_options` is called where its errors reach every master."""

    def work(master: Master) -> Any:
        master.begin(options := get_options().checked())
        with progress_callback(options.progress) as progress:
            callback = progress and floating.in_current_environment(progress)
            with floating.default_environment(subnormals=False):  # Validation may widen floats.
                call = master.product_call(kind, a, b, options)
            with floating.default_environment(subnormals=call.problem.kind.dtype.kind in "fc"):
                product = (driver := master.driver(call, callback)).run()
        return (product, driver.report()) if return_report else product

    return in_session(transport, work)
