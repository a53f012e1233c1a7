"""A test plants these faults in one Dask worker's process, with `client.run`."""

import asyncio
import os
import signal

import numpy as np

from rsmatmul.codes import freivalds
from rsmatmul.codes.encoding import Encoder
from rsmatmul.codes.job import Job
from rsmatmul.codes.verification import Verifier
from rsmatmul.dask import graphs, worker_steps
from rsmatmul.field.lanes import Lanes
from rsmatmul.numbers.embedding import Embedding
from rsmatmul.numbers.factor import Factor
from rsmatmul.numbers.floats import FloatEmbedding
from rsmatmul.numbers.leading_bits import _ExactEntries
from rsmatmul.operands import digest
from rsmatmul.transports import dask_internals
from rsmatmul.transports.task import WorkerTask

_originals = []


def _wrap(owner, name, wrapper):
    original = getattr(owner, name)
    _originals.append((owner, name, original))
    setattr(owner, name, lambda *arguments, **keywords: wrapper(lambda: original(*arguments, **keywords), *arguments))


def heal():
    while _originals:
        setattr(*_originals.pop())
    dask_internals._checked_workers.clear()


def _spoil(array):
    """Change one entry to another that is as valid."""
    first = (0,) * array.ndim
    array[first] = np.nextafter(array[first], np.inf) if array.dtype.kind == "f" else array[first] == 0
    return array


def _halve_the_largest(survey, *_):
    facts = survey.facts.copy()
    facts[0] /= 2
    return type(survey)(facts, survey.length, survey.big_bits)


def _result(value, *_):
    return _spoil(value.copy())


def _after_the_fingerprint(pair, *_):
    report, result = pair
    return report, None if result is None else _spoil(result)


#: For each step, the function that goes wrong and what becomes of its value.
ARITHMETIC = {
    "reading": (graphs._Chunks, "read", _result),
    "digesting": (digest, "line_digests", _result),
    "surveying": (Factor, "_survey", _halve_the_largest),
    "converting": (Embedding, "residues", _result),
    "drawing challenges": (worker_steps._SeededLanes, "random", _result),
    "sketching": (freivalds, "sketch_blocks", _result),
    "expecting": (Verifier, "of_share", _result),
    "encoding": (Encoder, "share", _result),
    "multiplying": (WorkerTask, "compute", _result),
    "fingerprinting": (freivalds, "fingerprint", _result),
    "keeping": (worker_steps.SketchStep, "run", _after_the_fingerprint),
    "decoding": (Job, "recover", lambda buffer, *_: (_spoil(buffer.outputs[0]), buffer)[1]),
    "adding": (Lanes, "add_to", lambda _, lanes, total, term: _spoil(total)),
    "rounding": (FloatEmbedding, "restore", lambda restored, *_: (_spoil(restored.values), restored)[1]),
}


def corrupt(step):
    owner, name, change = ARITHMETIC[step]
    _wrap(owner, name, lambda call, *arguments: change(call(), *arguments))


def skip_undecided_entries():
    _wrap(_ExactEntries, "finish", lambda *_: None)


def change_the_exchange_of_data():
    import distributed.worker

    dask_internals._checked_workers.clear()
    _wrap(distributed.worker, "get_data_from_worker", lambda *_: asyncio.sleep(0, {"payload": {}}))


def _signal_self(number):
    os.kill(os.getpid(), number)


def stop_at(step, how, folder):
    """When it begins a step of that class, the worker says so, and freezes, dies or waits to be retired."""
    from tests.support.harness import Gate

    def stop(call, *_):
        if not (folder / "reached").exists():
            (folder / "reached").touch()
            if how == "retired":
                Gate(folder)(None)
            else:
                _signal_self(signal.SIGSTOP if how == "frozen" else signal.SIGKILL)
        return call()

    _wrap(getattr(worker_steps, step), "run", stop)


def narrow_the_batches():
    _wrap(worker_steps, "terms_at_once", lambda *_: 5)


def record_peaks():
    """Note the most that each step allocates."""
    import tracemalloc

    def traced(call, step, threads, budget, client, *values):
        tracemalloc.start()
        try:
            return call()
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1] + sum(value.nbytes for value in values))
            tracemalloc.stop()

    peaks.clear()
    _wrap(worker_steps, "run_step", traced)


peaks = []


def highest_peak():
    return max(peaks, default=0)
