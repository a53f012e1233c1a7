"""Find the public key with which each worker has proved who it is in TLS.

gRPC gives a client its peer's certificate only in channelz, its register of connections. The package grpcio-channelz
serves that register to other processes, through the same three functions that are called here.
"""

import base64
import importlib
import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat


def public_keys(targets: Collection[str]) -> dict[str, set[bytes]]:
    """Return the keys of this process's connections to each of gRPC's targets. One without any is left out."""
    keys = defaultdict(set)
    for channel in _channels():
        target = channel["data"].get("target")
        if target in targets:
            with suppress(ValueError):  # The connection has ended since it was listed.
                for certificate in _certificates(channel):
                    key = certificate.public_key()
                    keys[target].add(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    return dict(keys)


def _look_up(kind: str, number: int | str) -> Any:
    function = getattr(importlib.import_module("grpc._cython.cygrpc"), f"channelz_get_{kind}")
    return json.loads(function(int(number)))


def _channels() -> Iterator[Any]:
    first = 0
    while channels := _look_up("top_channels", first).get("channel"):
        yield from channels
        first = int(channels[-1]["ref"]["channelId"]) + 1


def _certificates(channel: Any) -> Iterator[x509.Certificate]:
    for reference in channel.get("subchannelRef", ()):
        subchannel = _look_up("subchannel", reference["subchannelId"])["subchannel"]
        for socket in subchannel.get("socketRef", ()):
            security = _look_up("socket", socket["socketId"])["socket"].get("security", {})
            if encoded := security.get("tls", {}).get("remoteCertificate"):
                yield x509.load_pem_x509_certificate(base64.b64decode(encoded))
