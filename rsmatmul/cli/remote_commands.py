import argparse
import logging
import re
import signal
import sys
import time
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from ..adversary import plan_own_fault
from ..display.words import printable, size
from ..field.kernels.devices import Device
from ..runtime.memory import free_memory, keep_heap_small, usable_memory
from ..transports.remote.addresses import DEFAULT_PORT, Address, parse_host
from . import job_flags, value_types

# A worker checks this often whether it has been told to stop.
_POLL_SECONDS = 0.1


def add_commands(commands: value_types.Commands) -> None:
    what = "Write authority.pem, master.pem and a HOST.pem for each host. Keys that are there are kept."
    parser = commands.add_parser("keys", help="make the keys of a master and its remote workers", description=what)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("hosts", metavar="HOST", nargs="*", help="a DNS name or IP address, as the master will use it")
    parser.add_argument("--days", type=value_types.count, default=730, help="how long new keys last; default: 730")
    parser.set_defaults(run=_make_keys)

    what = "Serve masters until SIGTERM or Ctrl-C."
    parser = commands.add_parser("worker", help="multiply for masters on other machines", description=what)
    add, kinds = parser.add_argument, "bitflip, garbage, malformed, collude, hang, crash, delay=SECONDS or spy=FOLDER"
    add("--key", required=True, metavar="FILE", help="this host's key, from `rsmatmul keys`")
    add("--listen", default=str(DEFAULT_PORT), metavar="[HOST:]PORT", help="default: %(default)s, on every address")
    add("--memory", type=value_types.memory, metavar="BYTES", help="for tasks and shares; default: half the free")
    job_flags.add_device_flag(parser)
    meaning = f"misbehave in every task: {kinds}"
    add("--inject", type=job_flags.adversary_named, action="append", default=[], metavar="KIND", help=meaning)
    parser.set_defaults(run=_serve)


def _make_keys(options: argparse.Namespace) -> None:
    from ..transports.remote.authority import make_keys

    if re.fullmatch(r"[0-9]+(\.[0-9]+){3}", str(options.folder)):
        raise ValueError(f"the folder for the keys comes first, as in `rsmatmul keys keys {options.folder}`")
    for key, is_new in make_keys(options.folder, [parse_host(host) for host in options.hosts], options.days):
        print(f"{'made' if is_new else 'kept'} {printable(key.path)}, valid until {key.expiry:%Y-%m-%d}")


def _serve(options: argparse.Namespace) -> None:
    keep_heap_small()  # This comes first, since importing gRPC starts threads.
    from ..transports.remote import server
    from ..transports.remote.keys import load_key

    only_port = re.fullmatch(":?([0-9]+)", options.listen)
    address = Address.parse(f"[::]:{only_port[1]}" if only_port else options.listen)
    key = load_key(options.key, "worker")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    server.log.addHandler(handler)
    server.log.setLevel(logging.INFO)
    # The handlers only leave a note, so that no exception lands inside gRPC's starting or stopping.
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, frame: signals.append(number))
    if (memory := options.memory or free_memory() // 2) > usable_memory():
        server.log.warning(f"--memory is more than the {size(usable_memory())} that this process can have")
    if options.inject:
        server.log.warning(f"misbehaving on purpose: {', '.join(map(repr, options.inject))}")
    with server.serving(key, address, memory, partial(plan_own_fault, options.inject), Device(options.device)):
        while not signals and datetime.now(UTC) <= key.expiry:
            time.sleep(_POLL_SECONDS)
        if not signals:
            key.check_dates()  # No master would accept the worker any more, so it ends with the reason.
        server.log.info(f"stopping on {signal.Signals(signals[0]).name}")
