"""All that this package needs of Dask beyond its documented API.

Each function checks that Dask still behaves as it expects. If Dask does not, the function falls back on the
documented API, or says which versions work.
"""

import asyncio
import concurrent.futures
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any

_TESTED_VERSIONS = "2025.4 to 2026.11"
# A fetch looks this often at whether its task is still wanted, and asks a busy worker again this often.
_POLL_SECONDS = 0.05
# Connections may fail for this long. If the holder has left, the client takes the task back long before.
_OUTAGE_SECONDS = 10.0

_checked_workers: weakref.WeakSet[Any] = weakref.WeakSet()


def adaptive_of(client: Any) -> Any:
    """Return what `cluster.adapt()` has started. Where that cannot be seen, the cluster counts as one of fixed size."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return adaptive if getattr(adaptive, "periodic_callback", None) is not None else None


async def gather_alone(client: Any, future: Any) -> Any:
    """Return a finished future's value, or None if it is lost.

    `Client.gather` joins requests, so that one to a frozen worker holds up the others. It is only the fallback.
    """
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        answer = await client.scheduler.gather(keys=[future.key])
        return answer["data"][future.key] if answer["status"] == "OK" else None
    return await client.gather(future, asynchronous=True)


def fetch_from_workers(sources: Sequence[tuple[str, str]]) -> list[Any]:
    """On a worker, get the data at each (address, key). Give up the thread once the client takes the task back.

    As dependencies of a task, the data would leave a copy wherever they went. Dask asks any holder for a copy, and may
    drop the others, so one frozen worker with a copy could hold up every further attempt.
    """
    import distributed

    worker = distributed.get_worker()
    if worker not in _checked_workers:
        _check_worker(worker)

    async def fetch_all() -> list[Any]:
        return list(await asyncio.gather(*(_fetch(worker, address, key) for address, key in sources)))

    task = _running_task(worker)
    request = asyncio.run_coroutine_threadsafe(fetch_all(), worker.loop.asyncio_loop)  # type: ignore[attr-defined]
    while not concurrent.futures.wait([request], _POLL_SECONDS).done:
        if task.state != "executing":
            request.cancel()
    return request.result()


def _check_worker(worker: Any) -> None:
    with suppress(AttributeError, ImportError, KeyError, TypeError):
        state, request = _running_task(worker).state, _request_data(worker, worker.address, "rsmatmul-absent")
        answer = asyncio.run_coroutine_threadsafe(request, worker.loop.asyncio_loop).result()
        if state in ("executing", "cancelled") and (answer["status"] == "busy" or answer["data"] == {}):
            return _checked_workers.add(worker)
    raise RuntimeError(
        f"rsmatmul.dask cannot move results between the workers of distributed {version('distributed')}; "
        f"install a version from {_TESTED_VERSIONS}, or use rsmatmul.matmul(a, b, cluster=client)"
    )


def _running_task(worker: Any) -> Any:
    return worker.state.tasks[worker.get_current_task()]


async def _request_data(worker: Any, address: str, key: str) -> Any:
    from distributed.worker import get_data_from_worker

    return await get_data_from_worker(worker.rpc, [key], address, who=worker.address)


async def _fetch(worker: Any, address: str, key: str) -> Any:
    # Each worker's message is its own, since two that raise the same would be taken to blame the operands.
    failure = OSError(f"{worker.address} could not fetch a result from {address}")
    held, began = worker.data if address == worker.address else None, time.monotonic()
    while held is None:
        try:
            answer = await _request_data(worker, address, key)
            held = answer["data"] if answer["status"] == "OK" else None
        except OSError as error:
            if time.monotonic() - began > _OUTAGE_SECONDS:
                raise failure from error
        if held is None:
            await asyncio.sleep(_POLL_SECONDS)
    if key not in held:
        raise failure
    return held[key]
