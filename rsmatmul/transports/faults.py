"""Misbehaviour that the caller injected, as a worker acts it out."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np


@dataclass(frozen=True)
class Conduct:
    """How one worker treats each of its tasks."""

    delay: float = 0.0
    crashes: bool = False
    tampering: tuple[Callable[[Any], Any], ...] = ()
    may_block: bool = False  # some of the tampering is the caller's own code

    def then(self, tamper: Callable[[Any], Any]) -> Conduct:
        """This, with one more change to the result."""
        return replace(self, tampering=(*self.tampering, tamper))

    def tamper(self, result: Any) -> Any:
        """What the worker sends in place of its result."""
        if self.crashes:
            raise RuntimeError("injected crash")
        for change in self.tampering:
            result = change(result)
        # The caller's code could hold on to the array and change it after it was checked.
        return result.copy() if self.may_block and isinstance(result, np.ndarray) else result


HONEST = Conduct()


def die() -> NoReturn:
    """End this process as a failing machine would."""
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    raise SystemExit(1)
