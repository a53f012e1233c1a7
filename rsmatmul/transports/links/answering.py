import math
import time
import traceback
from collections.abc import Callable, Sequence

import numpy as np

from ...adversary import Fault, die
from ...codes.job import OUT_OF_RANGE, malformation
from ...field.kernels.devices import Device
from ..task import ACKNOWLEDGEMENT, WorkerTask
from .wire import Reply, ReplyKind


def answer(
    fragments: Sequence[WorkerTask], get_fault: Callable[[], Fault], abandoned: Callable[[float], bool], device: Device
) -> Reply:
    """Return the reply to a task, given each master's fragments of it. The reply to an abandoned task is DONE.

    `abandoned` tells whether a master has taken the task back, waiting up to so many seconds for one to.
    """
    try:
        return _compute(time.monotonic(), WorkerTask.joined(fragments), get_fault(), abandoned, device)
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return Reply(ReplyKind.RAISED, f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})")


def _compute(began: float, task: WorkerTask, fault: Fault, abandoned: Callable[[float], bool], device: Device) -> Reply:
    task.show_to(fault)
    if fault.crashes and not fault.delay:
        die()
    if abandoned(math.inf if fault.delay == math.inf else 0):
        return Reply(ReplyKind.DONE)
    true = task.compute(lambda: abandoned(0), device)
    if abandoned(max(began + fault.delay - time.monotonic(), 0)):
        return Reply(ReplyKind.DONE)
    if fault.crashes:
        die()
    sent = true if true is ACKNOWLEDGEMENT else fault.tamper(true)
    if flaw := malformation(sent, true.shape):
        return Reply(ReplyKind.MALFORMED, flaw)
    result = np.ascontiguousarray(sent, true.dtype)
    if result.dtype != sent.dtype and not np.array_equal(result, sent):
        return Reply(ReplyKind.MALFORMED, OUT_OF_RANGE)
    return Reply(ReplyKind.RESULT, result=result)
