"""Import gRPC, with settings under which an untrusted peer can neither flood nor stall a stream."""

import os
import re
from typing import Any

from ...arguments import import_extra
from .protocol import LARGEST_MESSAGE_BYTES, PIECE_BYTES

# Earlier versions may take in the whole of a message that is over the limit, up to 4 GiB, before they refuse it.
_LOWEST_VERSION = 1, 84
# A peer may send this much ahead of what has been read. One connection carries at most this much for each round trip.
_WINDOW_BYTES = 2 << 20
#: One connection holds at most the window, and a few pieces that are being sent, encrypted or read.
BUFFER_BYTES = _WINDOW_BYTES + 6 * PIECE_BYTES
# gRPC's log prints a peer's text unescaped. Its own resolver passes over the system's, and so over mDNS, NIS and LDAP.
_SETTINGS = {"GRPC_VERBOSITY": "NONE", "GRPC_DNS_RESOLVER": "native"}


def _import_grpc() -> Any:
    unset = {name: value for name, value in _SETTINGS.items() if name not in os.environ}
    os.environ.update(unset)
    try:
        module = import_extra("grpc", "remote", "a remote worker or cluster")
        module.server(None)  # gRPC reads the variables when it makes its first object. This one is never started.
    finally:
        for name in unset:
            del os.environ[name]
    if tuple(map(int, re.findall(r"\d+", module.__version__)[:2])) < _LOWEST_VERSION:
        cause = f"grpcio {module.__version__} lets a hostile peer use up this machine's memory"
        raise ImportError(f"{cause}; install {'.'.join(map(str, _LOWEST_VERSION))} or later")
    return module


grpc = _import_grpc()


def stream_options(ping_seconds: float, silence_seconds: float) -> dict[str, int]:
    return {
        "grpc.max_receive_message_length": LARGEST_MESSAGE_BYTES,
        # A compressed message then arrives as it is, and is refused as none of the protocol's.
        "grpc.per_message_decompression": 0,
        # A window that grows with the measured bandwidth would be the peer's to enlarge.
        "grpc.http2.bdp_probe": 0,
        "grpc.http2.lookahead_bytes": _WINDOW_BYTES,
        "grpc.http2.max_frame_size": PIECE_BYTES,
        "grpc.keepalive_time_ms": round(1000 * ping_seconds),
        "grpc.keepalive_timeout_ms": round(1000 * silence_seconds),
        "grpc.http2.ping_timeout_ms": round(1000 * silence_seconds),
        "grpc.keepalive_permit_without_calls": 1,
        "grpc.http2.max_pings_without_data": 0,
        "grpc.enable_channelz": 0,
    }
