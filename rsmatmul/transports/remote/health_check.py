"""gRPC's standard health service. The library's own keeps every name that it was ever asked to watch."""

import threading
from collections.abc import Iterator
from typing import Any

from ...arguments import import_extra
from . import protocol
from .grpc_settings import grpc

SERVICE = "grpc.health.v1.Health"

_messages = import_extra("grpc_health.v1.health_pb2", "remote", "a remote worker")


def check(requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
    if not _asks_for_worker(requests):
        context.abort(grpc.StatusCode.NOT_FOUND, "there is no such service")
    yield _messages.HealthCheckResponse(status="SERVING").SerializeToString()


def watch(requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
    ended = threading.Event()
    status = "SERVING" if _asks_for_worker(requests) else "SERVICE_UNKNOWN"
    if context.add_callback(ended.set):
        yield _messages.HealthCheckResponse(status=status).SerializeToString()
        ended.wait()


def _asks_for_worker(requests: Iterator[bytes]) -> bool:
    return _messages.HealthCheckRequest.FromString(next(requests, b"")).service in ("", protocol.SERVICE)
