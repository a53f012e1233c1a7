"""A remote worker: a gRPC server that answers the tasks of any number of masters."""

import logging
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NoReturn
from urllib.parse import unquote

from cryptography import x509

from ...adversary import Fault
from ...caching import cache
from ...display.words import counted, printable, size
from ...field.kernels.devices import Device
from ...runtime import threads
from ...runtime.memory import trim_heap
from ..links.answering import answer
from ..links.wire import ProtocolBroken, Reply, ReplyKind
from . import health_check, protocol
from .addresses import Address
from .binding import bind
from .grpc_settings import BUFFER_BYTES, grpc, stream_options
from .keys import Key, role_of
from .protocol import Message, MessageKind
from .quota import MemoryQuota, Refusal, Reservation
from .requests import ReceivedTask, RequestParser

log = logging.getLogger("rsmatmul.worker")

# A master is pinged this often, and has vanished if it then stays silent for this long.
_PING_SECONDS, _SILENCE_SECONDS = 5.0, 15.0
# A master may ping this often without being dropped for it.
_LEAST_PING_MILLISECONDS = 100
# A peer that has not finished the TLS handshake after this long is dropped.
_HANDSHAKE_MILLISECONDS = 20_000
# The worker has at most this many connections, and serves this many streams and health checks at one time.
_MOST_CALLS = 256
# A call's buffers count in the memory quota, but for so many: health checks, and calls that wait for room.
_MOST_GUESTS = 4
# Buffers of unlike sizes come and go, and the holes that they leave in the heap were measured at about this much more.
_CONNECTION_BYTES = BUFFER_BYTES + (1 << 20)
# The cache counts as a part of Python's own memory.
_CACHE_BYTES = 2 << 20
# A new master waits this long for memory. That is less than it waits for READY, so it learns why it is turned away.
_ADMISSION_SECONDS = 3.0
# A stream that has ended waits this long for its reader, so that a stopping worker logs each master's leaving.
_JOINING_SECONDS = 5.0

_Method = Callable[[Iterator[bytes], Any], Iterator[bytes]]
#: This returns the fault of a worker in a task with these moduli.
FaultPlan = Callable[[tuple[int, ...]], Fault]


@contextmanager
def serving(key: Key, address: Address, memory: int, plan_fault: FaultPlan, device: Device) -> Iterator[None]:
    kernel = device.kernel()  # A kernel that cannot run is an error now, and not in a task.
    if memory <= (least := _CONNECTION_BYTES + kernel.held_bytes()):
        takers = "connection and the GPU's transfers take" if device.is_gpu else "connection takes"
        raise ValueError(f"memory must be more than the {size(least)} that one master's {takers}")
    options = stream_options(_PING_SECONDS, _SILENCE_SECONDS) | {
        "grpc.http2.min_ping_interval_without_data_ms": _LEAST_PING_MILLISECONDS,
        "grpc.server_handshake_timeout_ms": _HANDSHAKE_MILLISECONDS,
        "grpc.max_concurrent_streams": 4,  # Each stream that a peer opens has a window of its own.
        "grpc.max_allowed_incoming_connections": _MOST_CALLS,
        "grpc.so_reuseport": 0,  # Two workers on one port would each get some of its connections.
    }
    cache.limit = _CACHE_BYTES
    admission = _Admission(MemoryQuota(memory))
    (held,) = admission.quota.reserve([kernel.held_bytes()], lambda: False)
    held.set_persistent(True)
    serve = admission.handler(partial(_serve_master, admission.quota, plan_fault, device))
    check, watch = admission.handler(health_check.check, is_brief=True), admission.handler(health_check.watch)
    methods = {protocol.SERVICE: {protocol.METHOD: serve}, health_check.SERVICE: {"Check": check, "Watch": watch}}
    services = [grpc.method_handlers_generic_handler(*service) for service in methods.items()]
    with ThreadPoolExecutor(_MOST_CALLS) as pool:
        server = grpc.server(pool, services, options=list(options.items()), maximum_concurrent_rpcs=_MOST_CALLS)
        bound = bind(server, key, address)
        server.start()
        try:
            log.info(f"listening on {bound} as {', '.join(key.hosts)}, within {size(memory)}, on {kernel}")
            yield
        finally:
            server.stop(grace=None).wait()
    log.info("stopped")


class _Admission:
    """Every call is taken as a stream, so that it is admitted or turned away before it can fill gRPC's buffers."""

    def __init__(self, quota: MemoryQuota) -> None:
        self.quota, self._guests = quota, threading.Semaphore(_MOST_GUESTS)

    def handler(self, method: _Method, is_brief: bool = False) -> Any:
        return grpc.stream_stream_rpc_method_handler(partial(self._serve, method, is_brief))

    def _serve(self, method: _Method, is_brief: bool, messages: Iterator[bytes], context: Any) -> Iterator[bytes]:
        messages = _until_the_master_leaves(messages)
        if is_brief:
            with self._as_guest(context):
                yield from method(messages, context)
            return
        buffers = self._reserve(context)
        buffers.set_persistent(True)
        try:
            yield from method(messages, context)
        finally:
            del buffers  # The traceback of an exception would keep the reservation.

    def _reserve(self, context: Any) -> Reservation:
        with suppress(Refusal):
            return self.quota.reserve([_CONNECTION_BYTES], lambda: False)[0]
        with self._as_guest(context):
            try:
                return self.quota.reserve([_CONNECTION_BYTES], context.is_active, seconds=_ADMISSION_SECONDS)[0]
            except Refusal as refusal:
                _reject(context, grpc.StatusCode.RESOURCE_EXHAUSTED, str(refusal))

    @contextmanager
    def _as_guest(self, context: Any) -> Iterator[None]:
        if not self._guests.acquire(blocking=False):
            _reject(context, grpc.StatusCode.RESOURCE_EXHAUSTED, "too many other calls are waiting for the worker")
        try:
            yield
        finally:
            self._guests.release()


def _serve_master(
    quota: MemoryQuota, plan_fault: FaultPlan, device: Device, messages: Iterator[bytes], context: Any
) -> Iterator[bytes]:
    # TLS has refused a worker's key already. This refuses one that an organisation issued for both roles.
    if role_of(x509.load_pem_x509_certificate(context.auth_context()["x509_pem_cert"][0])) != "master":
        _reject(context, grpc.StatusCode.PERMISSION_DENIED, "its key is not for a master alone")
    log.info(f"{_name_of_peer(context)} connected")
    context.send_initial_metadata([(protocol.KERNEL_KEY, device.kernel_name), (protocol.AHEAD_KEY, "1")])
    stream = _MasterStream(_name_of_peer(context), RequestParser(quota, context.is_active), plan_fault, device)
    yield from stream.replies(messages)
    if stream.violation is not None:
        _reject(context, grpc.StatusCode.INVALID_ARGUMENT, f"it {stream.violation}")


def _name_of_peer(context: Any) -> str:
    return f"master {unquote(context.peer()).partition(':')[2]}"


def _reject(context: Any, status: Any, reason: str) -> NoReturn:
    log.warning(f"{_name_of_peer(context)} is turned away: {reason}")
    raise context.abort(status, reason)


def _until_the_master_leaves(messages: Iterator[bytes]) -> Iterator[bytes]:
    try:
        yield from messages
    except grpc.RpcError as error:
        # gRPC keeps the error in a reference cycle, and its traceback would keep a half-read task's memory reserved.
        error.__traceback__ = None


class _MasterStream:
    """A master's stream is read on a thread of its own, so that a cancellation is seen while a task is computed."""

    def __init__(self, master: str, parser: RequestParser, plan_fault: FaultPlan, device: Device) -> None:
        self._master, self._parser, self._plan_fault, self._device = master, parser, plan_fault, device
        self._received: queue.SimpleQueue[ReceivedTask | None] = queue.SimpleQueue()
        #: This says how the master broke the protocol, if it did.
        self.violation: str | None = None

    def replies(self, messages: Iterator[bytes]) -> Iterator[bytes]:
        reader = threads.start(self._read, messages, name=f"rsmatmul {self._master}")
        try:
            yield Message(MessageKind.READY).pack()
            while (received := self._received.get()) is not None:
                yield from self._reply_to(received)
        finally:
            reader.join(_JOINING_SECONDS)

    def _read(self, messages: Iterator[bytes]) -> None:
        parser = self._parser
        try:
            for received in parser.tasks(messages):
                self._received.put(received)
        except ProtocolBroken as error:
            self.violation = str(error)
        except Exception as error:
            log.error(f"{self._master} could not be served: {printable(repr(error))}")
        finally:
            freed = parser.evict_all()
            self._received.put(None)
            trim_heap()
            log.info(f"{self._master} left after {counted(parser.last.serial, 'task')}; {size(freed)} of shares freed")

    def _reply_to(self, received: ReceivedTask) -> Iterator[bytes]:
        """Yield the reply to a task. The task's memory is free again before the last message leaves."""
        unsent = protocol.reply_messages(received.serial, self._answer(received))[::-1]
        while len(unsent) > 1:
            yield unsent.pop().pack()
            if received.cancelled.is_set():
                unsent = [Message(MessageKind.CANCELLED, received.serial)]
        last = unsent.pop().pack()
        received.task, received.reservations, received.is_answered = None, [], True
        yield last

    def _answer(self, received: ReceivedTask) -> Reply:
        if received.refusal is not None:
            log.warning(f"task {received.serial} of {self._master} is refused: {received.refusal}")
            return Reply(ReplyKind.REFUSED, received.refusal)
        if received.task is None:
            return Reply(ReplyKind.DONE)
        get_fault, wait = partial(self._plan_fault, received.task.moduli), received.cancelled.wait
        reply = answer([received.task], get_fault, lambda x: wait(min(x, threading.TIMEOUT_MAX)), self._device)
        if reply.kind is ReplyKind.RAISED:
            log.error(f"task {received.serial} of {self._master} failed: {printable(reply.text)}")
        return reply
