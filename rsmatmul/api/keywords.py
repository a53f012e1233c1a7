"""Type the keywords that several public calls share. `matmul` says what each means."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

from numpy.typing import DTypeLike

from ..report import Progress


class StoreKeywords(TypedDict, total=False):
    """The keywords in this group decide what the shares are, and limit the memory and the time of `store`."""

    modulus: int | None
    split: tuple[int, int] | None
    workers: int | None
    scheme: str
    inner: int
    secret: str | None
    colluders: int | None
    precision: int | None
    nan_policy: str
    memory: float | str | None
    timeout: float | None


class RunKeywords(TypedDict, total=False):
    verify: bool
    faults: int | None
    decoder: str
    timeout: float | None
    audit: bool
    retries: int
    inject: Mapping[int, Any] | None
    dtype: DTypeLike | None
    progress: Callable[[Progress], object] | bool | None
    out: Any
    memory: float | str | None
    checkpoint: str | os.PathLike[str] | None


class Keywords(StoreKeywords, RunKeywords, total=False):
    """This group has all keywords but `return_report`, which decides the type of the result."""

    cluster: Any
    device: str | None


def refuse_unknown(function: str, keywords: Mapping[str, object], known: type) -> None:
    """Raise as Python would for a keyword that the TypedDict `known` lacks."""
    if unknown := keywords.keys() - known.__annotations__.keys():
        raise TypeError(f"{function}() got an unexpected keyword argument {min(unknown)!r}")
