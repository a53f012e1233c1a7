"""The keywords of the public calls, checked before any work is done."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from ..adversary import Hang, parse_inject
from ..arguments import check_choice, positive_number, whole_number
from ..codes.acceptance import Rule
from ..codes.schemes import SCHEMES, Scheme, make_scheme
from ..planning.model import Model, fit_split
from ..reedsolomon.points import MAX_POINTS
from ..report import Progress


class StoreKeywords(TypedDict, total=False):
    """Those that decide what the shares are."""

    modulus: int | None
    split: tuple[int, int] | None
    workers: int | None
    scheme: str
    inner: int
    precision: int | None


class RunKeywords(TypedDict, total=False):
    """Those that decide how one job is run."""

    verify: bool
    faults: int | None
    decoder: str
    timeout: float | None
    audit: bool
    inject: Mapping[int, Any] | None
    dtype: DTypeLike | None
    progress: Callable[[Progress], object] | bool | None


class Keywords(StoreKeywords, RunKeywords, total=False):
    """All but `return_report`, which decides the type of the result."""

    cluster: Any


def refuse_unknown(function: str, keywords: Mapping[str, object], known: type) -> None:
    """Raise as Python would for a keyword that the TypedDict `known` lacks."""
    if unknown := keywords.keys() - known.__annotations__.keys():
        raise TypeError(f"{function}() got an unexpected keyword argument {min(unknown)!r}")


@dataclass(frozen=True)
class Coding:
    """See `StoreKeywords`."""

    scheme: Scheme
    modulus: int | None
    precision: int | None

    @classmethod
    def checked(
        cls,
        sizes: tuple[int, int, int],
        cluster_size: int | None,
        *,
        overlapping: bool = False,
        faults: int | None = None,
        modulus: int | None = None,
        split: tuple[int, int] | None = None,
        workers: int | None = None,
        scheme: str = "polynomial",
        inner: int = 1,
        precision: int | None = None,
    ) -> Coding:
        check_choice("scheme", scheme, SCHEMES)
        inner = whole_number("inner", inner, least=1)
        available = cluster_size if workers is None else whole_number("workers", workers, least=1)
        if split is None and available is not None and available <= MAX_POINTS:
            spare = whole_number("faults", faults or 0, least=0)
            split = fit_split(SCHEMES[scheme], Model(*sizes, inner), available, spare, overlapping)
        layout = make_scheme(scheme, (2, 2) if split is None else split, available, inner, overlapping)
        if layout.workers > MAX_POINTS:
            raise ValueError(f"a job has at most {MAX_POINTS} workers, not {layout.workers}")
        return cls(
            layout,
            None if modulus is None else whole_number("modulus", modulus, least=2),
            None if precision is None else whole_number("precision", precision, least=1),
        )


@dataclass(frozen=True)
class Running:
    """See `RunKeywords`."""

    rule: Rule
    timeout: float
    inject: dict[int, tuple[object, ...]]
    dtype: np.dtype[Any] | None
    progress: Callable[[Progress], object] | None

    @classmethod
    def checked(
        cls,
        scheme: Scheme,
        *,
        verify: bool = True,
        faults: int | None = None,
        decoder: str = "gao",
        timeout: float | None = None,
        audit: bool = False,
        inject: Mapping[int, Any] | None = None,
        dtype: DTypeLike | None = None,
        progress: Callable[[Progress], object] | bool | None = None,
    ) -> Running:
        rule = Rule(verify, faults, decoder, audit)
        rule.check(scheme)
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress must be True or a function, not {progress!r}")
        parsed = parse_inject(inject, scheme.workers)
        if audit and timeout is None and any(Hang() in given for given in parsed.values()):
            raise ValueError("audit=True waits for every worker, so with an injected Hang() it needs a timeout")
        return cls(
            rule,
            math.inf if timeout is None else positive_number("timeout", timeout),
            parsed,
            None if dtype is None else np.dtype(dtype),
            _print_progress if progress is True else progress or None,
        )


def _print_progress(event: Progress) -> None:
    print(event, file=sys.stderr)
