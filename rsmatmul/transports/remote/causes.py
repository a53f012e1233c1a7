import os
import re

from ..links.wire import LinkLost, ProtocolBroken, encode_text

# gRPC tells these causes apart only by its text, which is passed on too, since a match may mislead.
_CAUSES = {
    "No route to host|Network is unreachable": "cannot be reached, since there is no route to it",
    "(?i:errors resolving|DNS resolution|address lookup)|getaddrinfo": "has a name that could not be resolved",
    "certificate has expired": "has a key that has expired",
    "certificate is not yet valid": "has a key that is not valid yet by this machine's clock",
    "not in peer certificate|Hostname Verification": "has a key for another name or address than this one",
    "unsupported certificate purpose|unsuitable certificate purpose": "has a key that is no worker's",
    "unable to get local issuer|self.signed certificate": "has a key from another authority than the master's",
    "CERTIFICATE_VERIFY_FAILED": "has a key that the master's TLS does not accept",
    "WRONG_VERSION_NUMBER|ALPN|Expected SETTINGS frame": "is no rsmatmul worker, since it does not speak gRPC over TLS",
    "(?i:ping|keepalive).* time|Connection timed out": "has stopped responding, so it is frozen or cut off",
}
_BROKEN_CONNECTION = "Socket closed|Connection reset|Broken pipe|End of TCP stream|Cancelling all calls"


def explain(status: str, details: str, was_ready: bool) -> LinkLost:
    """Return the error for a stream that ended with this gRPC status, before or after the worker's first message."""
    details = encode_text(details).decode(errors="replace")
    if "message larger than max" in details:
        return ProtocolBroken("sent a message that is larger than any of the protocol's")
    if status == "UNIMPLEMENTED":
        return LinkLost("is no rsmatmul worker, or speaks another version of the protocol")
    if status in ("PERMISSION_DENIED", "INVALID_ARGUMENT") or (status == "RESOURCE_EXHAUSTED" and not was_ready):
        return LinkLost(f"turned this master away: {details}")
    if "Connection refused" in details:
        return LinkLost("refused the connection, so no worker listens there")
    reason = "gRPC: " + re.sub(r"^failed to connect to all addresses; last error: \w+: \S+ ", "", details)
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, details):
            return LinkLost(f"{cause} ({reason})")
    if re.search(_BROKEN_CONNECTION, details):
        hint = "" if was_ready else " at once; it may be stopping, or may not accept the master's key"
        return LinkLost(f"closed the connection{hint} ({reason})")
    return LinkLost(f"{'was lost' if was_ready else 'could not be connected to'} ({status}: {details})")


def with_proxy_hint(failure: LinkLost) -> LinkLost:
    name = next(filter(os.environ.get, ("grpc_proxy", "https_proxy", "http_proxy")), None)
    return LinkLost(f"{failure} (or a proxy is in the way: {name} is set)") if name else failure
