"""A master's end of one connection to a remote worker.

gRPC's calls block, so each link has a thread that receives, and gRPC has one that takes messages from its outbox.
Neither waits for a session. So a stored share goes on its way, and a lost worker is noticed, between calls too.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from ...field.kernels.costs import KERNELS
from ...runtime import threads
from ..interface import Assignment
from ..links.link import Link
from ..links.wire import LinkLost, ProtocolBroken, Reply, ReplyKind, TaskRequest
from . import protocol
from .addresses import Address
from .causes import explain, with_proxy_hint
from .grpc_settings import grpc, stream_options
from .protocol import Message, MessageKind, ReplyParser

# A worker has this long to accept the connection and say that it is ready.
_CONNECTING_SECONDS = 5.0
# Connections to one worker begin at least this far apart, so that one that keeps failing costs little.
_RECONNECTING_SECONDS = 0.1
# A worker is pinged this often, and is lost if it then stays silent for this long.
_PING_SECONDS, _SILENCE_SECONDS = 2.0, 6.0
# A worker that refuses or loses a stored share gets it again no sooner than after this many times what its encoding
# took. Otherwise it could have the master encode that share again in every query, while the others wait.
_RESENDING_FACTOR = 20


class RemoteLink(Link):
    """A remote link lasts as long as one stream, and so do the shares that its worker stores for this master."""

    def __init__(
        self, address: Address, credentials: Any, notify: Callable[[], None], last: RemoteLink | None = None
    ) -> None:
        """Make a link that is not connected yet. It calls `notify`, on any thread, when it is worth polling."""
        super().__init__(str(address))
        self.awaits_reply = True  # A worker's first message says that it is ready, and answers the serial number 0.
        self.is_connected = False
        self.grpc_target = f"dns:///{address.endpoint}"
        #: This is set once the connection's key is known to be no other worker's. Only a secret needs that.
        self.has_own_key = False
        #: This says why this connection failed, or until it succeeds why the last one did.
        self.cause: LinkLost | None = last.cause if last else None
        #: The worker gave its kernel this name when it was last connected to. It is empty if it gave no known one.
        self.kernel: str | None = last.kernel if last else None
        self._began: float = max(time.monotonic(), last._began + _RECONNECTING_SECONDS) if last else 0
        self.target, self._credentials, self._notify = address, credentials, notify
        self._thread: threading.Thread | None = None
        self._earlier_threads: list[threading.Thread] = last._live_threads() if last else []
        # For each unanswered task, this maps the key of each share that it stores to where that ends in its body.
        self._ends_of_stored: dict[int, dict[int, int]] = {}
        # This has for each share that was sent lately the time before which it is not sent again.
        self._resend_times: dict[int, float] = last._resend_times if last else {}
        self._closed = threading.Event()
        # The lock guards all that follows.
        self._lock = threading.Condition()
        self._stream: Any = None
        self._outbox: deque[Message] = deque()
        self._last_sent_at = 0.0
        self._parser = ReplyParser()
        self._replies: dict[int, Reply] = {}  # The keys are serial numbers.
        self._failure: LinkLost | None = None

    def connect(self) -> None:
        self._thread = threads.start(self._run, name=f"rsmatmul-{self.address}")

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self.is_connected = False
            self._outbox.clear()
            self._parser.discard_result()
            self._lock.notify()
            stream, self._stream = self._stream, None
        if stream is not None:
            stream.cancel()

    def join(self, deadline: float) -> None:
        if self._thread is not None and self._thread is not threading.current_thread():
            self._thread.join(max(deadline - time.monotonic(), 0))

    def _live_threads(self) -> list[threading.Thread]:
        return [thread for thread in (*self._earlier_threads, self._thread) if thread and thread.is_alive()]

    # ---- The session's side ----

    @property
    def is_readable(self) -> bool:
        """Tell whether `receive` would return a reply, or raise."""
        return self.lost is None and (bool(self._replies) or self._failure is not None or self._is_overdue())

    def _is_overdue(self) -> bool:
        return self.serial == 0 and not self.is_connected and time.monotonic() > self._began + _CONNECTING_SECONDS

    def post(self, evicted: set[int], assignment: Assignment | None = None) -> None:
        self._forget_sending(self.cached & evicted)
        super().post(evicted, assignment)
        if assignment is not None and (stored := self._ends_of_stored[max(self._ends_of_stored)]):
            now, pause = time.monotonic(), _RESENDING_FACTOR * assignment.encode_seconds
            recent = {key: at for key, at in self._resend_times.items() if at > now}
            self._resend_times = recent | dict.fromkeys(stored, now + pause)

    def _forget_sending(self, dropped: Iterable[int]) -> None:
        """The worker is not to blame for lacking a share that it was told to drop."""
        for key in dropped:
            self._resend_times.pop(key, None)

    def paused_until(self, assignment: Assignment) -> float:
        """Return the time before which the worker gets no task that would send it a stored share once more."""
        lacking = (key for keys in assignment.cache_keys for key in keys if key not in self.cached)
        return max((self._resend_times.get(key, 0) for key in lacking), default=0)

    def send(self, request: TaskRequest) -> None:
        assert request.task is not None
        assert self.expected is not None
        header = protocol.task_header(task := request.task)
        self._ends_of_stored[request.serial] = header.ends_of_stored()
        messages = protocol.eviction_messages(request.evict) + protocol.task_messages(request.serial, header, task)
        with self._lock:
            self._parser.expect(request.serial, self.ahead or self.expected)
            self._enqueue(messages)
            self._last_sent_at = time.monotonic()

    def cancel(self, serial: int) -> None:
        with self._lock:
            self._parser.discard_result(serial)
            if serial in self._replies:  # The result of an unread reply would stay in memory until the next call.
                self._replies[serial] = self._replies[serial]._replace(result=None)
            self._drop_data_from(self._end_of_stored(serial), serial)
            later = []  # It follows what is left of its task at once, and so overtakes one that has gone ahead.
            while self._outbox and self._outbox[-1].serial != serial:
                later.append(self._outbox.pop())
            self._enqueue([Message(MessageKind.CANCEL, serial), *reversed(later)])

    def evict(self, evicted: set[int]) -> None:
        keys = list(self.cached & evicted)
        self.cached.difference_update(keys)
        self._forget_sending(keys)
        with self._lock:
            for serial in [x.serial for x in self._outbox if x.kind is MessageKind.CANCEL]:
                self._drop_data_from(self._end_of_stored(serial), serial)
            self._enqueue(protocol.eviction_messages(keys))

    def _end_of_stored(self, serial: int) -> int:
        """Return how many bytes of a cancelled task's body must still be sent, so that its shares get stored.

        Otherwise each query would cancel the sending of a stored share, and a slow worker would never get it.
        """
        return max((end for key, end in self._ends_of_stored.get(serial, {}).items() if key in self.cached), default=0)

    def is_sending_much(self) -> bool:
        return len(self._outbox) > 1

    def is_delivering(self) -> bool:
        is_connecting = not self.is_connected and self.lost is None
        return is_connecting or (bool(self._outbox) and time.monotonic() < self._last_sent_at + _SILENCE_SECONDS)

    def has_sent_all(self) -> bool:
        return not self._outbox

    def receive(self, serial: int) -> Reply | None:
        with self._lock:
            reply = self._replies.pop(serial, None)
            if reply is None and self._failure is None and self._is_overdue():
                late = f"did not answer within {_CONNECTING_SECONDS:g} s of being connected to"
                self.cause = self._failure = LinkLost(late)
            if reply is None and self._failure is not None:
                raise type(self._failure)(*self._failure.args)
        if reply is not None:
            stored = self._ends_of_stored.pop(serial, {})
            self.cached.difference_update(stored if reply.kind is ReplyKind.REFUSED else ())
        return reply

    # ---- The outbox. The caller holds the lock. ----

    def _enqueue(self, messages: list[Message]) -> None:
        if not self._closed.is_set():
            self._outbox.extend(messages)
            self._lock.notify()

    def _drop_data_from(self, offset: int, serial: int) -> None:
        dropped = MessageKind.DATA, serial
        self._outbox = deque(x for x in self._outbox if (x.kind, x.serial) != dropped or x.offset < offset)

    # ---- The stream's side ----

    def _next_to_send(self) -> bytes | None:
        with self._lock:
            self._lock.wait_for(lambda: self._outbox or self._closed.is_set())
            if self._closed.is_set():
                return None
            message = self._outbox.popleft()
            self._last_sent_at = time.monotonic()
            if message.kind is MessageKind.DATA and not self._outbox:
                self._notify()
        return message.pack()

    def _run(self) -> None:
        self._closed.wait(max(self._began - time.monotonic(), 0))
        # gRPC cannot end a connection while its peer takes in a write very slowly, and those must not pile up.
        for thread in self._earlier_threads:
            while thread.is_alive() and not self._closed.is_set():
                thread.join(_RECONNECTING_SECONDS)
        if self._closed.is_set():
            return
        channel = None
        try:
            channel = grpc.secure_channel(self.grpc_target, self._credentials, _channel_options(self.target))
            method = channel.stream_stream(f"/{protocol.SERVICE}/{protocol.METHOD}")
            with self._lock:
                if self._closed.is_set():
                    raise LinkLost("was closed")
                self._stream = stream = method(iter(self._next_to_send, None))
            for data in stream:
                if not self.is_connected:  # The metadata come before the first message, so this does not wait.
                    metadata = dict(stream.initial_metadata())
                    name, self.takes_ahead = metadata.get(protocol.KERNEL_KEY), protocol.AHEAD_KEY in metadata
                    self.kernel = name if name in KERNELS else ""
                self._take(data)
            failure = LinkLost("ended the stream")
        except LinkLost as lost:
            failure = type(lost)(*lost.args)  # The traceback would keep the last message alive.
        except grpc.RpcError as error:
            failure = explain(error.code().name, error.details() or "", self.is_connected)
            if not self.is_connected and not self.target.is_loopback:
                failure = with_proxy_hint(failure)
        except Exception as error:
            failure = LinkLost(f"could not be served by this machine ({type(error).__name__}: {error})")
        self.fail(failure)
        if channel is not None:
            channel.close()

    def _take(self, data: bytes) -> None:
        with self._lock:
            if (reply := self._parser.feed(data)) is None:
                return
            serial = self._parser.answered
            # A worker that could answer without reading would make the outbox grow with every job.
            if any((message.kind, message.serial) == (MessageKind.TASK, serial) for message in self._outbox):
                raise ProtocolBroken("answered a task that it had not been sent")
            self._drop_data_from(0, serial)
            self._replies[serial] = reply
            if not self._closed.is_set():
                self.is_connected, self.cause = True, None
        self._notify()

    def fail(self, failure: LinkLost) -> None:
        if self._closed.is_set():
            return
        self.cause = failure
        if not self.is_connected:
            # The other workers' causes come in meanwhile, so that an error can list them all.
            self._closed.wait(max(self._began + _RECONNECTING_SECONDS - time.monotonic(), 0))
        with self._lock:
            self._failure = self._failure or failure
        self.close()
        self._notify()


def _channel_options(address: Address) -> list[tuple[str, int | str]]:
    options = stream_options(_PING_SECONDS, _SILENCE_SECONDS) | {
        # A new link must make a new connection, and not inherit the wait after an old one's failure.
        "grpc.use_local_subchannel_pool": 1,
        # gRPC would keep what was sent, so as to send it again.
        "grpc.enable_retries": 0,
        # Whoever runs a host's DNS could otherwise configure the master's channel.
        "grpc.service_config_disable_resolution": 1,
        # Channelz has the worker's certificate. Its log of events is of no use.
        "grpc.enable_channelz": 1,
        "grpc.max_channel_trace_event_memory_per_node": 0,
        # A proxy's loopback is not this machine's.
        "grpc.enable_http_proxy": int(not address.is_loopback),
    }
    # TLS checks the worker's key against the authority, which is the endpoint unless it is given.
    named = [("grpc.default_authority", str(Address(address.name, address.port)))] if address.name else []
    return [*options.items(), *named]
