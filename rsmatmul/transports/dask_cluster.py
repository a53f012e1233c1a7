import math
import time
import uuid
from typing import Any, NamedTuple

from ..errors import NotEnoughResults
from ..runtime.silence import Silence
from .dask_internals import adaptive_of

#: A call lists the cluster's workers this often.
LISTING_SECONDS = 0.2
#: A call waits this long for a worker that may or may not come.
GRACE_SECONDS = 15.0
LEFT = "has left the Dask cluster"

# A worker that has missed so many heartbeats is taken to be frozen, until it sends one.
_MISSED_HEARTBEATS = 3
_MOST_PLACEHOLDERS = 10_000


class WorkerInfo(NamedTuple):
    threads: int
    memory_limit: int
    is_running: bool  # A running worker is neither paused nor retiring.
    silence: float  # The silence is the seconds since its last heartbeat.


def check_client(client: Any) -> None:
    """Refuse a client that this thread cannot wait for."""
    if client.asynchronous:
        remedy = "make the call in another thread, as with asyncio.to_thread"
        raise TypeError(f"the Dask client is asynchronous, and this call would block its event loop; {remedy}")
    if client.status != "running":
        raise ValueError(f"the Dask client is {client.status}, not running")


def list_workers(client: Any, now: float | None = None) -> dict[str, WorkerInfo]:
    """Return the workers by address. Silence counts to `now` on the scheduler's clock, or to the last heartbeat."""
    # In some versions a timer may overwrite the answer with one that lists only a few workers.
    while len(workers := (info := client.scheduler_info(n_workers=-1))["workers"]) < info["n_workers"]:
        check_client(client)
    now = now or max((facts["last_seen"] for facts in workers.values()), default=0.0)
    return {
        address: WorkerInfo(x["nthreads"], x["memory_limit"] or 0, x["status"] == "running", now - x["last_seen"])
        for address, x in sorted(workers.items())
    }


def heartbeat_timeout(workers: int) -> float:
    """Return the silence after which a worker counts as frozen. A scheduler with many workers gets fewer heartbeats."""
    return _MISSED_HEARTBEATS * (0.5 if workers <= 10 else 1 if workers < 50 else max(workers / 200 + 1, 2))


class WorkerRequest:
    """A call's request for workers stands until `close`.

    An adaptive cluster sizes itself by the tasks that wait, and a call gives tasks only to workers that exist. So
    tasks that no worker may run stand in for the work to come.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._placeholders = client, list[Any]()

    def is_needed(self, workers: int) -> bool:
        return not workers or adaptive_of(self._client) is not None

    def wait(self, wanted: int, enough: int, deadline: float) -> None:
        """Ask for `wanted` workers, and wait for `enough`. Once there is one, the others have a short time to come."""
        waiting_since, had_any, silence = time.monotonic(), False, Silence()
        while True:
            silence.log_if_long(lambda: "the Dask cluster to start a worker")
            threads = list(self._client.nthreads().values())
            self._ask_for(wanted * max(threads, default=1))
            now = time.monotonic()
            if threads and not had_any:
                waiting_since, had_any = now, True
            is_overdue = now > waiting_since + GRACE_SECONDS
            is_short_of_time = now > (waiting_since + deadline) / 2  # The other half is left for the work.
            if threads and (is_overdue or is_short_of_time or len(threads) >= min(enough, self._most_to_come())):
                return
            if now > deadline:
                remedy = "start some, or allow more time"
                raise NotEnoughResults(f"the Dask cluster had no workers within the timeout; {remedy}")
            if is_overdue and not self._most_to_come():
                raise ValueError("the Dask cluster has no workers, and starts none; call its scale(3) or its adapt()")
            time.sleep(LISTING_SECONDS / 4)

    def _most_to_come(self) -> float:
        """Return how many workers the cluster may come to have. Only a client with its object knows a limit."""
        if (adaptive := adaptive_of(self._client)) is not None:
            return float(adaptive.maximum)
        planned = getattr(self._client.cluster, "plan", None)
        return math.inf if planned is None else len(planned)

    def _ask_for(self, threads: int) -> None:
        """Submit enough placeholders for so many threads. The scheduler wants one for each target duration of tasks."""
        import dask.config
        from dask.utils import parse_timedelta

        target = getattr(adaptive_of(self._client), "target_duration", None)
        target = target or dask.config.get("distributed.adaptive.target-duration")
        each = dask.config.get("distributed.scheduler.unknown-task-duration")
        count = min(threads * parse_timedelta(target) / parse_timedelta(each), _MOST_PLACEHOLDERS)
        if (lacking := math.ceil(count) - len(self._placeholders)) > 0:
            keys = [f"rsmatmul-demand-{uuid.uuid4().hex}" for _ in range(lacking)]
            self._placeholders += self._client.map(abs, range(lacking), key=keys, resources={"rsmatmul-demand": 1})

    def close(self) -> None:
        while self._placeholders:
            self._placeholders.pop().release()
