"""On a worker: getting results straight from the workers that computed them.

As dependencies of a task, they would leave a copy wherever they went. Dask asks any holder for a
copy, and may drop the others, so one frozen worker with a copy could hold up every further try.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.worker import get_data_from_worker

from ..field.elementwise import Array

# Seconds between looks at whether the task is still wanted, and between requests to a worker that refused one.
_PATIENCE = 0.05
# Seconds for which connections may fail. The client takes the task back long before, if the holder has left.
_LONGEST_OUTAGE = 10.0


class Result(NamedTuple):
    """A share's result, and where it lies."""

    share: int
    worker: int
    address: str
    key: str


def fetch(results: Sequence[Result]) -> list[Array]:
    """The arrays. It gives up the thread as soon as the client has taken the task back."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    async def all_at_once() -> list[Array]:
        return list(await asyncio.gather(*(_fetch_one(worker, result) for result in results)))

    request = asyncio.run_coroutine_threadsafe(all_at_once(), worker.loop.asyncio_loop)  # type: ignore[attr-defined]
    while not concurrent.futures.wait([request], _PATIENCE).done:
        if task.state != "executing":
            request.cancel()
    return request.result()


async def _fetch_one(worker: Any, result: Result) -> Any:
    # Each worker's message is its own, since two that raise the same would be taken to blame the operands.
    failure = OSError(f"{worker.address} could not fetch a result from {result.address}")
    held = worker.data if result.address == worker.address else await _ask(worker, result, failure)
    if result.key not in held:
        raise failure
    return held[result.key]


async def _ask(worker: Any, result: Result, failure: OSError) -> Any:
    began = time.monotonic()
    while True:
        try:
            answer = await get_data_from_worker(worker.rpc, [result.key], result.address, who=worker.address)
            if answer["status"] == "OK":
                return answer["data"]
        except OSError as error:
            if time.monotonic() - began > _LONGEST_OUTAGE:
                raise failure from error
        await asyncio.sleep(_PATIENCE)
