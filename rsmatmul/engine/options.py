from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ..adversary import Hang, parse_inject
from ..arguments import byte_count, check_choice, flag, positive_number, shown, whole_number
from ..codes.acceptance import AcceptanceRule
from ..codes.schemes import SCHEMES, Scheme, dealt_scheme, make_scheme
from ..codes.secrecy import Secrecy
from ..planning.model import CostModel, fit_split
from ..reedsolomon.points import MAX_POINTS
from ..report import Progress

# These options mean the same whatever the split and the number of workers. Any other one is taken to depend on them.
_INDEPENDENT_OF_WORKERS = "modulus precision dtype nan_policy decoder timeout retries out memory checkpoint progress"


@dataclass
class Options:
    """The options are a call's keywords but for `cluster`. Their defaults stand here alone."""

    modulus: int | None = None
    split: tuple[int, int] | None = None
    workers: int | None = None
    verify: bool = True
    faults: int | None = None
    decoder: str = "gao"
    timeout: float | None = None
    audit: bool = False
    retries: int = 0
    inject: Mapping[int, Any] | None = None
    scheme: str = "polynomial"
    inner: int = 1
    secret: str | None = None
    colluders: int | None = None
    precision: int | None = None
    dtype: Any = None
    nan_policy: str = "raise"
    out: Any = None
    memory: Any = None
    checkpoint: Any = None
    progress: Callable[[Progress], object] | bool | None = None

    def checked(self) -> Options:
        given = vars(self)
        converted = {name: check(name, given[name]) for name, check, default in _CHECKS if given[name] is not default}
        is_changed = converted and any(value is not given[name] for name, value in converted.items())
        checked = Options(**given | converted) if is_changed else self
        if checked.retries and not checked.verify:
            raise ValueError("retries= needs verify=True, which tells the workers that answered rightly")
        if (checked.secret is not None or checked.colluders is not None) and checked.secrecy.secret and checked.retries:
            cause = "retries= gives a worker a second share, which it could combine with its own"
            raise ValueError(f"{cause}; with a secret, leave it out and add spare workers")
        if checked.checkpoint is not None and checked.out is None:
            raise ValueError("checkpoint= needs out=, such as a memory map or a Zarr array, to keep the finished tiles")
        return checked

    @property
    def rule(self) -> AcceptanceRule:
        return AcceptanceRule(self.verify, self.faults, self.decoder, self.audit)

    @property
    def secrecy(self) -> Secrecy:
        return Secrecy.checked(self.secret, self.colluders)

    @property
    def leaves_workers_open(self) -> bool:
        """Tell whether nothing that was asked for depends on the split or on the number of workers."""
        return not self.inject and self.split is None and _about_workers(self) == _about_workers(Options)

    def scheme_for(
        self, sizes: tuple[int, int, int], cluster_size: int | None, is_convolution: bool = False, masters: int = 1
    ) -> Scheme:
        available = cluster_size if self.workers is None else self.workers
        split, secrecy = self.split, self.secrecy
        if split is None and available is not None and available <= MAX_POINTS:
            model = CostModel(*sizes, self.inner, masters=masters, secrecy=secrecy)
            split = fit_split(SCHEMES[self.scheme], model, available, self.faults or 0, is_convolution)
        split = (2, 2) if split is None else split
        scheme = make_scheme(self.scheme, split, None, self.inner, is_convolution, secrecy)
        if available and available < scheme.min_results and not scheme.is_secret:
            if obstacle := self.obstacle_to_dealing(masters):
                need = f"the {scheme.name} scheme needs at least {shown(scheme.min_results)} workers for this split"
                raise ValueError(f"{need}, but has {available}; add workers or use a smaller split, since {obstacle}")
            scheme = dealt_scheme(scheme, available)
        elif available is not None:
            scheme = make_scheme(self.scheme, split, available, self.inner, is_convolution, secrecy)
        if scheme.shares > MAX_POINTS:
            what = "shares" if scheme.dealt_to else "workers"
            raise ValueError(f"a job has at most {MAX_POINTS} {what}, not {shown(scheme.shares)}")
        return scheme

    def obstacle_to_dealing(self, masters: int) -> str | None:
        """Return why a worker may not take several shares of a job without a secret, if it may not."""
        if self.rule.counts_on_the_code:
            keyword = f"faults={self.faults}" if self.verify else "verify=False"
            return f"{keyword} counts a liar as one error, and one with several shares would make several"
        return "several masters give a worker only one share" if masters > 1 else None

    def workers_to_start(self) -> tuple[int, int]:
        """Return how many workers to ask of a cluster that starts them on demand, and how many to wait for."""
        if self.workers is not None:
            return self.workers, self.workers
        scheme = make_scheme(self.scheme, (1, 1) if self.split is None else self.split, None, self.inner, False)
        return scheme.workers, scheme.threshold

    def adversaries(self, scheme: Scheme) -> dict[int, tuple[object, ...]]:
        parsed = parse_inject(self.inject, scheme.workers)
        if self.audit and self.timeout is None and any(Hang() in given for given in parsed.values()):
            raise ValueError("audit=True waits for every worker, so with an injected Hang() it needs a timeout")
        return parsed

    def comparable(self) -> dict[str, object]:
        own = {"out", "progress", "inject", "checkpoint", "split"}
        return {name: value for name, value in vars(self).items() if name not in own} | {
            "dtype": str(self.dtype),
            "split": None if self.split is None else tuple(np.ravel(self.split).tolist()),
            "checkpoint": "a path" if self.checkpoint else None,
            "inject": {x: [*map(_named, given)] for x, given in parse_inject(self.inject, MAX_POINTS).items()},
        }


_about_workers = attrgetter(*sorted(Options.__annotations__.keys() - {*_INDEPENDENT_OF_WORKERS.split(), "inject"}))


def _named(adversary: object) -> str:
    """Name an adversary. A function's repr would not do, since its address differs from one process to the next."""
    return getattr(adversary, "__name__", type(adversary).__name__) if callable(adversary) else repr(adversary)


def _progress(name: str, value: object) -> object:
    if not (isinstance(value, bool) or callable(value)):
        raise TypeError(f"{name} must be True or a function, not {value!r}")
    return value


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a path, not a {type(value).__name__}")
    if not os.fspath(value):
        raise ValueError(f"{name} must be a path that is not empty")
    return value if isinstance(value, str) else os.fsdecode(value)


_CHECK_OF_OPTION: dict[str, Callable[[str, Any], Any]] = {
    "scheme": partial(check_choice, choices=SCHEMES),
    "nan_policy": partial(check_choice, choices=("raise", "propagate")),
    "progress": _progress,
    "modulus": partial(whole_number, least=2),
    **dict.fromkeys(("workers", "precision", "inner"), partial(whole_number, least=1)),
    **dict.fromkeys(("faults", "retries"), partial(whole_number, least=0)),
    "timeout": positive_number,
    "memory": byte_count,
    "checkpoint": _path,
    **dict.fromkeys(("verify", "audit"), lambda name, x: getattr(Options, name) if x is None else flag(name, x)),
    "dtype": lambda _, value: np.dtype(value),
}
# An option that has its default needs no check.
_CHECKS = [(name, check, getattr(Options, name)) for name, check in _CHECK_OF_OPTION.items()]
