import argparse
import os
from pathlib import Path

from ..api.clusters import MPICluster, RemoteCluster
from ..codes.schemes import make_scheme
from ..codes.secrecy import Secrecy
from . import inputs, job_flags, value_types
from .backends import local_cluster
from .computing import compute, read_pair
from .files.atomic import check_writable
from .files.writing import check_output
from .launch import launch
from .masters import check_files_of_masters, compute_on_masters
from .rank import launcher_rank


def add_commands(commands: value_types.Commands) -> None:
    summaries = {"multiply": "the product of two matrix files", "convolve": "the convolution of two vectors"}
    for name, summary in summaries.items():
        parser = commands.add_parser(name, help=summary, description=f"Compute {summary}, exactly.")
        parser.set_defaults(run=_run, convolve=name == "convolve", transpose_a=False, transpose_b=False)
        formats = ".npy, .zarr, .npz, .mtx, .csv, .tsv or .txt (default: print CSV)"
        parser.add_argument("-o", "--output", metavar="C", help=formats)
        parser.add_argument("--report", metavar="FILE", help="write the report as JSON, even if decoding fails")
        parser.add_argument("-q", "--quiet", action="store_true", help="no progress and no report")
        job_flags.add_flags(parser, is_product=name == "multiply")
        inputs.add_operands(parser, ".npy, Zarr, .npz[:NAME], .mtx or text; - for standard input", name == "multiply")


def _run(options: argparse.Namespace) -> int:
    if options.masters > 1 and options.backend != "mpi":
        raise ValueError("--masters needs --backend mpi")
    if options.device != "cpu" and options.hosts:
        raise ValueError("--hosts names workers that have their device already; start them with --device")
    if options.device != "cpu" and options.backend == "dask":
        raise ValueError("Dask's workers have only the CPU; for --device, take another --backend")
    if bool(options.hosts) != bool(options.key):
        raise ValueError("--hosts and --key are needed together")
    if options.hosts and options.backend != "threads":
        raise ValueError("--hosts names the workers already, so leave out --backend")
    if options.backend == "mpi" and launcher_rank() is not None:
        return _run_as_rank(options)
    _check_paths(options)
    if options.hosts:
        with RemoteCluster(options.hosts, options.key) as hosts:
            compute(options, *read_pair(options), hosts)
        return 0
    if (workers := options.workers) is None:
        secret = "both" if options.secret and inputs.is_same_file(options.a, options.b) else options.secret
        split, secrecy = options.split or (2, 2), Secrecy.checked(secret, options.colluders)
        workers = make_scheme(options.scheme, split, None, options.inner, options.convolve, secrecy).workers
    if options.backend == "mpi":
        for path in (options.a, options.b):
            if path == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
                raise ValueError(f"MPI ranks can read only regular files, not {path}; save it to one first")
        return launch(options.masters + workers, ["-m", "rsmatmul", *options.words])
    a, b = read_pair(options)
    with local_cluster(options.backend, workers, options.device) as cluster:
        compute(options, a, b, cluster)
    return 0


def _run_as_rank(options: argparse.Namespace) -> int:
    with MPICluster(masters=options.masters, device=options.device) as cluster:
        if cluster is not None and options.masters > 1:
            compute_on_masters(options, cluster, lambda: _check_paths(options))
        elif cluster is not None:
            _check_paths(options)
            compute(options, *read_pair(options), cluster)
    return 0


def _check_paths(options: argparse.Namespace) -> None:
    """Refuse before the work what would fail after it, or would overwrite something that is needed."""
    check_output(options.output)
    taken = [Path(path).resolve() for path in (options.a, options.b, options.output) if path]
    for flag, path in (("--report", options.report), ("--checkpoint", options.checkpoint)):
        if path is None:
            continue
        if path == "-" or any(Path(path).resolve().is_relative_to(other) for other in taken):
            raise ValueError(f"{flag} needs a file of its own")
        check_writable(path)
        taken.append(Path(path).resolve())
    if options.masters > 1:
        check_files_of_masters(options)
