import argparse
import json
import math
from collections.abc import Callable
from fractions import Fraction

from ..codes.schemes import SCHEMES
from ..planning import model
from ..planning.planner import plan
from ..planning.simulation import simulate
from . import inputs, plots, value_types
from .job_flags import DTYPES, add_device_flag, add_secrecy_flags


def _add_model_flags(add: Callable[..., object]) -> None:
    meaning = "each link's, a second (default: 1.25GB)"
    add("--bandwidth", type=value_types.size, default=model.BANDWIDTH, metavar="BYTES", help=meaning)
    add("--tail", type=float, default=model.TAIL, help="mean delay over nominal time (default: %(default)s)")
    add("--speeds", type=_speeds, metavar="S,...", help="one for each worker, such as 1,1/2,0.25")


def _speeds(text: str) -> list[float]:
    try:
        return [float(Fraction(word)) for word in text.split(",")]
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(f"must be numbers such as 1,1/2,0.25, not {text!r}") from None


def add_commands(commands: value_types.Commands) -> None:
    parser = commands.add_parser("plan", help="choose a split, and see whether coding pays")
    parser.set_defaults(run=_plan)
    _add_model_flags(add := parser.add_argument)
    add("a_shape", type=value_types.dimensions, metavar="A_SHAPE", help="such as 4000x4000")
    add("b_shape", type=value_types.dimensions, metavar="B_SHAPE", help="likewise")
    add("--workers", type=value_types.count, metavar="N", required=True)
    add("--masters", type=value_types.count, metavar="K", default=1, help="that hold the operands in parts")
    add("--stragglers", type=int, metavar="S", help="to survive (default: a sixth of the workers)")
    add("--liars", type=int, metavar="L", help="likewise")
    add("--memory", type=value_types.size, metavar="BYTES", help="on each worker, such as 500MB")
    add("--modulus", type=value_types.modulus, metavar="P", help="default: 64-bit results")
    add("--dtype", choices=DTYPES, metavar="TYPE", help="of the operands, such as float64 or int8")
    add("--stored", action="store_true", help="the workers have their shares of A already")
    add("--remote", action="store_true", help="the workers are remote ones")
    add_device_flag(parser)
    add_secrecy_flags(parser)
    add("--no-verify", dest="verify", action="store_false", help="rely on the code alone")
    add("--rate", type=float, metavar="R", help="a worker's multiply-adds a second")
    add("--slowdown", type=float, default=2.0, help="of a straggler (default: %(default)s)")
    add("--json", action="store_true", help="print JSON")

    parser = commands.add_parser("simulate", help="compare the schemes' latencies by simulation")
    parser.set_defaults(run=_simulate)
    _add_model_flags(add := parser.add_argument)
    add("--split", type=value_types.split, default=(4, 4), metavar="MxN", help="default: 4x4")
    add("--workers", type=value_types.count, default=36, metavar="N", help="default: %(default)s")
    add("--scheme", choices=SCHEMES, action="append", help="may be repeated (default: all that fit)")
    add("--shift", type=value_types.seconds, default=1.0, metavar="SECONDS", help="a worker's nominal time; default: 1")
    add("--times", metavar="FILE", help="measured worker times to draw from instead")
    inputs.add_flags(parser)
    add("--share-bytes", type=value_types.size, default=0, metavar="BYTES", help="sent to each worker")
    add("--result-bytes", type=value_types.size, default=0, metavar="BYTES", help="sent back by each")
    add("--decode-seconds", type=value_types.seconds, default=0, metavar="SECONDS", help="the master's time to decode")
    add("--deadline", type=value_types.seconds, metavar="SECONDS", help="show the chance of missing it")
    add("--trials", type=value_types.count, default=10_000, help="default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--plot", metavar="FILE", help="draw the latency CCDFs")
    add("--plot-thresholds", metavar="FILE", help="draw threshold against workers, for m = n = 10")


def _plan(options: argparse.Namespace) -> None:
    names = ("stragglers", "liars", "memory", "modulus", "verify", "rate", "bandwidth", "tail", "slowdown", "masters")
    others = "dtype", "stored", "remote", "device", "secret", "colluders", "speeds"
    keywords = {name: getattr(options, name) for name in (*names, *others)}
    chosen = plan(options.a_shape, options.b_shape, options.workers, **keywords)
    print(json.dumps(chosen.to_dict(), indent=2) if options.json else chosen)


def _simulate(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    plots.check(options.plot_thresholds)
    names = ("shift", "tail", "share_bytes", "result_bytes", "bandwidth", "decode_seconds", "trials", "seed", "speeds")
    keywords = {name: getattr(options, name) for name in names}
    if options.times is not None:
        keywords["times"] = inputs.read_operands(options, [options.times])[0]
    fitting = [name for name in SCHEMES if name != "product" or math.isqrt(options.workers) >= max(options.split)]
    if options.workers < math.prod(options.split):
        fitting = [name for name, scheme in SCHEMES.items() if scheme.has_cheap_spares]
    runs = [simulate(options.split, options.workers, scheme=name, **keywords) for name in options.scheme or fitting]
    missed = "" if options.deadline is None else f"  over {options.deadline:g} s"
    print(f"{'scheme':<12}{'workers':>8}{'threshold':>10}{'mean, s':>10}{'median':>10}{'99%':>10}{missed}")
    for run in runs:
        figures = "".join(f"{x:>10.4g}" for x in (run.mean, run.quantile(0.5), run.quantile(0.99)))
        chance = "" if options.deadline is None else f"{run.miss_probability(options.deadline):>{len(missed)}.2%}"
        print(f"{run.scheme:<12}{run.workers:>8}{run.threshold:>10}{figures}{chance}")
    if options.plot:
        plots.latencies(options.plot, {run.scheme: run.latencies for run in runs}, "Simulated latency")
    if options.plot_thresholds:
        plots.thresholds(options.plot_thresholds)
