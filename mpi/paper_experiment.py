"""The experiment of Yu, Maddah-Ali and Avestimehr: does a spare worker cut the tail latency?

    rsmatmul launch -n 18 mpi/paper_experiment.py --pace 2 --plot latency.png

The polynomial code on 17 workers runs against the uncoded scheme on 16, with a 4 x 4 split. In each
trial one of the 17, picked at random, takes twice as long. As in the paper, latency starts once the
shares are out; it includes decoding and verification. The uncoded job is not verified.

With fewer cores than workers, use --pace: every worker computes, and then holds its result until
that service time has passed.
"""

import argparse
import statistics

import numpy as np

import rsmatmul as rs
from rsmatmul.adversary import Delay
from rsmatmul.cli import plots

MODULUS, SPLIT, WORKERS = 65537, (4, 4), 17
SCHEMES = {"polynomial": {"workers": WORKERS}, "uncoded": {"workers": 16, "verify": False}}


def trial(cluster, a, b, scheme, delays):
    """The product, and its times in seconds."""
    keywords = SCHEMES[scheme]
    inject = {worker: Delay(seconds) for worker, seconds in delays.items() if worker < keywords["workers"]}
    product, report = rs.matmul(
        a,
        b,
        modulus=MODULUS,
        split=SPLIT,
        scheme=scheme,
        cluster=cluster,
        inject=inject,
        return_report=True,
        **keywords,
    )
    times, shares_out = report.times, max(report.dispatches.values())
    return product, {
        "latency": times["total"] - shares_out,
        "end to end": times["total"],
        "encoding": times["convert"] + times["encode"],
        "distribution": shares_out - times["convert"] - times["encode"],
        "after the last result": times["total"] - max(report.arrivals.values()),
        "worker": statistics.median(at - report.dispatches[worker] for worker, at in report.arrivals.items()),
    }


def experiment(cluster, options):
    rng = np.random.default_rng(options.seed)
    a, b = rng.integers(0, MODULUS, (2, options.size, options.size))
    truth, warm_up = trial(cluster, a, b, "uncoded", {})
    service = options.pace or warm_up["worker"]
    runs = {scheme: [] for scheme in SCHEMES}
    for slow in rng.integers(WORKERS, size=options.trials).tolist():
        delays = dict.fromkeys(range(WORKERS if options.pace else 0), service) | {slow: 2 * service}
        for scheme in SCHEMES:
            product, times = trial(cluster, a, b, scheme, delays)
            if not np.array_equal(product, truth):
                raise SystemExit(f"the {scheme} scheme gave another product")
            runs[scheme].append(times)

    label = f"paced to {service:g} s" if options.pace else f"not paced; a worker took {service:.3g} s"
    print(
        f"{options.size} x {options.size}, {options.trials} trials, {label}\n{'seconds':<32}{'coded':>9}{'uncoded':>9}"
    )
    figures = {}
    for name, quantile in [("latency", 0.5), ("latency", 0.95), ("end to end", 0.95)] + [
        (name, 0.5) for name in ("encoding", "distribution", "after the last result")
    ]:
        figures[name] = [np.quantile([times[name] for times in runs[scheme]], quantile) for scheme in SCHEMES]
        print(
            f"{name + (', median' if quantile == 0.5 else ', 95%'):<32}{figures[name][0]:>9.3f}{figures[name][1]:>9.3f}"
        )
    for name in ("latency", "end to end"):
        coded, uncoded = figures[name]
        # The straggler costs the uncoded job one more worker time, and coding costs what is left of the gap.
        print(
            f"{name}: the tail is cut by {1 - coded / uncoded:.1%} ({label}); "
            f"coding stops paying below a worker time of {max(coded - uncoded + service, 0):.2f} s"
        )
    if options.plot:
        samples = {scheme: np.array([times["latency"] for times in runs[scheme]]) for scheme in SCHEMES}
        plots.latencies(options.plot, samples, f"One straggler in 17, {label}")


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=4000, help="default: %(default)s")
parser.add_argument("--trials", type=int, default=30, help="default: %(default)s")
parser.add_argument("--pace", type=float, metavar="SECONDS", help="a worker's service time (default: its real one)")
parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
parser.add_argument("--plot", metavar="FILE", help="draw the latency CCDF")
arguments = parser.parse_args()

with rs.MPICluster() as ranks:
    if ranks is not None:
        plots.check(arguments.plot)
        experiment(ranks, arguments)
