import argparse
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import adversary
from ..codes.schemes import SCHEMES
from ..codes.secrecy import SECRETS
from ..reedsolomon.locate import DECODERS
from . import value_types
from .backends import BACKENDS

_ADVERSARIES = {name.lower(): getattr(adversary, name) for name in adversary.__all__}
# These adversaries take an argument. A shell does not expand ~ in the middle of a word.
_ARGUMENT_TYPES: dict[type, Callable[[str], object]] = {
    adversary.Delay: lambda text: value_types.seconds(text.lower()),
    adversary.Spy: os.path.expanduser,
}
DTYPES = sorted({np.dtype(code).name for code in np.typecodes["AllInteger"] + "efdFD"})
_PASSED_ON = "modulus split workers scheme inner precision verify faults decoder timeout audit dtype"
_PASSED_ON += " nan_policy memory retries secret colluders device"


def adversary_named(text: str, expected: str = "as in delay=0.5 or spy=FOLDER") -> object:
    parts = re.fullmatch(r"([a-zA-Z-]+)(?:[:=](.+))?", text)
    kind = _ADVERSARIES.get(parts[1].lower().replace("-", "")) if parts else None
    if parts is None or kind is None or (kind in _ARGUMENT_TYPES) != (parts[2] is not None):
        raise argparse.ArgumentTypeError(f"expected one of {', '.join(_ADVERSARIES)}, {expected}; got {text!r}")
    return kind(_ARGUMENT_TYPES[kind](parts[2])) if parts[2] else kind()


def _injection(text: str) -> tuple[list[int], object]:
    form = "WORKERS:KIND, such as 0:bitflip, 1,2:collude, 3:delay=0.5 or 4:spy=FOLDER"
    if not (parts := re.fullmatch(r"([0-9]+(?:,[0-9]+)*)[:=](.+)", text)):
        raise argparse.ArgumentTypeError(f"expected {form}; got {text!r}")
    return [int(worker) for worker in parts[1].split(",")], adversary_named(parts[2], f"as the KIND of {form}")


def add_secrecy_flags(parser: argparse._ActionsContainer) -> None:
    add = parser.add_argument
    add("--secret", choices=SECRETS, help="hide these operands from the workers")
    add("--colluders", type=value_types.count, metavar="T", help="how many workers may pool what they see; default: 1")


def add_device_flag(parser: argparse._ActionsContainer) -> None:
    meaning = "of the workers: cpu (default), cuda or cuda:N"
    parser.add_argument("--device", type=value_types.device, default="cpu", help=meaning)


def add_flags(parser: argparse.ArgumentParser, is_product: bool) -> None:
    parser.set_defaults(inner=1, checkpoint=None, masters=1)
    add = (group := parser.add_argument_group("the job")).add_argument
    add("--modulus", type=value_types.modulus, metavar="P", help="work mod P, such as 65537 or 2^61-1")
    add("--precision", type=value_types.count, metavar="BITS", help="keep so many bits of floats")
    add("--dtype", choices=DTYPES, metavar="TYPE", help="of the result, such as float64 or int32")
    add("--split", type=value_types.split, metavar="MxN", help="default: fitted to the workers")
    if is_product:
        add("--inner", type=value_types.count, metavar="K", help="split the inner dimension too")
        add("--checkpoint", metavar="FILE", help="after a kill, the same command goes on from this")
        add("--masters", type=value_types.count, metavar="K", help="MPI ranks that each hold some rows of the files")
    add_secrecy_flags(group)
    add("--memory", type=value_types.memory, metavar="BYTES", help="work in tiles within, say, 2GB")
    add("--nan-policy", choices=("raise", "propagate"), default="raise", help="for NaN and infinities; default: raise")
    add("--retries", type=int, default=0, metavar="R", help="how often a share may go to another worker")
    add("--workers", type=value_types.count, metavar="N", help="default: the hosts, or the threshold + 2")
    add("--backend", choices=BACKENDS, default="threads", help="default: %(default)s")
    add_device_flag(group)
    hosts, form = re.compile(r"[^,\s]+").findall, "[NAME@]HOST:PORT,..."
    add("--hosts", type=hosts, action="extend", metavar=form, help="use these remote workers, with --key")
    add("--key", metavar="FILE", help="the master's key, from `rsmatmul keys`")
    add("--scheme", choices=SCHEMES, default="polynomial", help="default: %(default)s")
    add("--no-verify", dest="verify", action="store_false", help="rely on the code alone")
    add("--faults", type=int, metavar="E", help="wait until threshold + E results agree")
    add("--decoder", choices=DECODERS, default="gao", help="default: %(default)s")
    add("--timeout", type=value_types.seconds, metavar="SECONDS", help="give up on workers after this")
    add("--audit", action="store_true", help="hear every worker, so that every liar is named")
    kinds = "as in 0:bitflip, 1,2:collude or 3:delay=0.5; also hang, crash, garbage, malformed, spy=FOLDER"
    meaning = f"make workers misbehave, {kinds}"
    add("--inject", type=_injection, action="append", default=[], metavar="WORKERS:KIND", help=meaning)


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    inject: dict[int, tuple[object, ...]] = {}
    for workers, misbehaviour in options.inject:
        for worker in workers:
            inject[worker] = (*inject.get(worker, ()), misbehaviour)
    return {name: getattr(options, name) for name in _PASSED_ON.split()} | {"inject": inject}
