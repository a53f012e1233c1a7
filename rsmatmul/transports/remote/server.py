"""This module is a remote worker: a gRPC server that answers the tasks of any number of masters."""

from __future__ import annotations

import errno
import logging
import queue
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import unquote

from ...adversary import Fault
from ...arguments import import_extra
from ...display.words import counted, printable, size
from ...field.kernels import dispatch
from ...field.transform import forget_roots
from ...runtime import threads
from ...runtime.memory import trim_heap
from ..links.answering import answer
from ..links.wire import ProtocolBroken, Reply, ReplyKind
from . import protocol
from .addresses import Address
from .grpc_settings import BUFFER_BYTES, grpc, stream_options
from .keys import Key, role_of_peer
from .protocol import Message, MessageKind
from .quota import MemoryQuota, Refusal
from .requests import ReceivedTask, RequestParser

log = logging.getLogger("rsmatmul.worker")

# A master is pinged this often, and has vanished if it then stays silent for this long.
_PING_SECONDS, _SILENCE_SECONDS = 5.0, 15.0
# A master may ping this often without being dropped for it.
_LEAST_PING_MILLISECONDS = 100
# A peer that has not finished the TLS handshake after this long is dropped.
_HANDSHAKE_MILLISECONDS = 20_000
# The worker serves at most this many streams and health checks at one time.
_MOST_CALLS = 256
# A new master waits this long for memory. That is less than it waits for READY, so it learns why it is turned away.
_ADMISSION_SECONDS = 3.0
# A stream that has ended waits this long for its reader, so that a stopping worker logs each master's leaving.
_JOINING_SECONDS = 5.0

#: This returns the fault of a worker in a task with these moduli.
FaultPlan = Callable[[tuple[int, ...]], Fault]


@contextmanager
def serving(key: Key, address: Address, memory: int, plan_fault: FaultPlan) -> Iterator[None]:
    """Serve masters on other threads, until the `with` block ends."""
    if memory <= BUFFER_BYTES:
        raise ValueError(f"memory must be more than the {size(BUFFER_BYTES)} that one master's connection takes")
    kernel = dispatch.current().name  # A kernel that was forced, and is not there, is an error now and not in a task.
    options = stream_options(_PING_SECONDS, _SILENCE_SECONDS) | {
        "grpc.http2.min_ping_interval_without_data_ms": _LEAST_PING_MILLISECONDS,
        "grpc.server_handshake_timeout_ms": _HANDSHAKE_MILLISECONDS,
        "grpc.max_concurrent_streams": 4,  # Each stream that a peer opens has a window of its own.
        "grpc.so_reuseport": 0,  # Two workers on one port would each get some of its connections.
    }
    handler = grpc.stream_stream_rpc_method_handler(partial(_serve_master, MemoryQuota(memory), plan_fault))
    service = grpc.method_handlers_generic_handler(protocol.SERVICE, {protocol.METHOD: handler})
    with ThreadPoolExecutor(_MOST_CALLS) as pool:
        server = grpc.server(pool, [service], options=list(options.items()), maximum_concurrent_rpcs=_MOST_CALLS)
        health = _add_health_check(server)
        bound = _bind(server, key, address)
        server.start()
        try:
            log.info(f"listening on {bound} as {', '.join(key.hosts)}, within {size(memory)}, on the {kernel} kernel")
            yield
        finally:
            health.enter_graceful_shutdown()
            server.stop(grace=None).wait()
    log.info("stopped")


def _add_health_check(server: Any) -> Any:
    checking, stubs = (
        import_extra(f"grpc_health.v1.{name}", "remote", "a remote worker") for name in ("health", "health_pb2_grpc")
    )
    health = checking.HealthServicer()
    health.set(protocol.SERVICE, "SERVING")
    stubs.add_HealthServicer_to_server(health, server)
    return health


def _bind(server: Any, key: Key, address: Address) -> Address:
    chains = [(key.private_pem, key.chain_pem)]
    credentials = grpc.ssl_server_credentials(chains, key.authority_pem, require_client_auth=True)
    try:
        return address._replace(port=server.add_secure_port(str(address), credentials))
    except RuntimeError:
        raise OSError(f"cannot listen on {address}: {_why_not_bound(address)}") from None


def _why_not_bound(address: Address) -> str:
    """Bind an address once more, since gRPC does not say why it could not."""
    try:
        family, *_, where = socket.getaddrinfo(str(address.host), address.port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.bind(where)
    except OSError as error:
        return "this machine has no such address" if error.errno == errno.EADDRNOTAVAIL else str(error.strerror)
    return "gRPC could not bind it"


def _serve_master(
    quota: MemoryQuota, plan_fault: FaultPlan, messages: Iterator[bytes], context: Any
) -> Iterator[bytes]:
    """Yield all that the worker sends on one master's stream."""
    master = f"master {unquote(context.peer()).partition(':')[2]}"
    try:
        # TLS has refused a worker's key already. This refuses one that an organisation issued for both roles.
        if role_of_peer(context.auth_context()["x509_pem_cert"][0]) != "master":
            _reject(context, master, grpc.StatusCode.PERMISSION_DENIED, "its key is not for a master alone")
        (buffers,) = quota.reserve([BUFFER_BYTES], context.is_active, seconds=_ADMISSION_SECONDS)
    except Refusal as refusal:
        _reject(context, master, grpc.StatusCode.RESOURCE_EXHAUSTED, str(refusal))
    buffers.set_persistent(True)
    log.info(f"{master} connected")
    stream = _MasterStream(master, RequestParser(quota, context.is_active), plan_fault)
    try:
        yield from stream.replies(messages)
    finally:
        del buffers  # The traceback of an exception would keep the reservation.
    if stream.violation is not None:
        _reject(context, master, grpc.StatusCode.INVALID_ARGUMENT, f"it {stream.violation}")


def _reject(context: Any, master: str, status: Any, reason: str) -> None:
    log.warning(f"{master} is turned away: {reason}")
    context.abort(status, reason)


def _until_the_master_leaves(messages: Iterator[bytes]) -> Iterator[bytes]:
    try:
        yield from messages
    except grpc.RpcError as error:
        # gRPC keeps the error in a reference cycle, and its traceback would keep a half-read task's memory reserved.
        error.__traceback__ = None


class _MasterStream:
    """A master's stream is read on a thread of its own, so that a cancellation is seen while a task is computed."""

    def __init__(self, master: str, parser: RequestParser, plan_fault: FaultPlan) -> None:
        self._master, self._parser, self._plan_fault = master, parser, plan_fault
        self._received: queue.SimpleQueue[ReceivedTask | None] = queue.SimpleQueue()
        #: This says how the master broke the protocol, if it did.
        self.violation: str | None = None

    def replies(self, messages: Iterator[bytes]) -> Iterator[bytes]:
        """Yield the worker's messages, until the master leaves or breaks the protocol."""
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
            for received in parser.tasks(_until_the_master_leaves(messages)):
                self._received.put(received)
        except ProtocolBroken as error:
            self.violation = str(error)
        except Exception as error:
            log.error(f"{self._master} could not be served: {printable(repr(error))}")
        finally:
            freed = parser.stored_bytes
            parser.evict_all()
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
        get_fault = partial(self._plan_fault, received.task.moduli)
        reply = answer(
            [received.task], get_fault, lambda wait: received.cancelled.wait(min(wait, threading.TIMEOUT_MAX))
        )
        if received.task.operation.is_convolution:
            forget_roots()  # The cached tables would outlast the task's reservation.
        if reply.kind is ReplyKind.RAISED:
            log.error(f"task {received.serial} of {self._master} failed: {printable(reply.text)}")
        return reply
