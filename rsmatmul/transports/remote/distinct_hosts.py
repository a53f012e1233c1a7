"""Keep one host from getting two workers' shares of a secret, by two addresses."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from ..links.wire import LinkLost
from .addresses import Address, Host
from .link import RemoteLink
from .peer_keys import public_keys

# A cluster's first secret waits this long for hosts that are still connecting, so that two addresses with one key are
# refused before anything is sent. Those that connect later are checked before they get a share.
_GRACE_SECONDS = 0.2


class DistinctHosts:
    """This class remembers which address has shown each key, for as long as the cluster and its stored shares last."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        self._addresses = addresses
        self._address_of_key: dict[bytes, str] = {}
        self._shared_key: tuple[str, str] | None = None
        self._grace_ends_at = math.inf  # The grace period begins when the first share of a secret is due.

    def check(self, workers: int | None) -> None:
        """Refuse a secret if two of the first workers have one host, or if two have been seen with one key."""
        address_of_host: dict[Host, Address] = {}
        for address in self._addresses[:workers]:
            first = address_of_host.setdefault(address.host, address)
            if first != address:
                raise _refusal(str(first), str(address), "are one host")
        self._refuse_shared_key()

    def _refuse_shared_key(self) -> None:
        if self._shared_key is not None:
            raise _refusal(*self._shared_key, "have the same key, and so count as one host")

    def admits(self, link: RemoteLink, links: Sequence[RemoteLink]) -> bool:
        """Tell whether a connected link may carry a secret now. Raise if two of the job's `links` have one key."""
        if not link.has_own_key:
            self._identify([other for other in links if other.is_connected and not other.has_own_key])
        now = time.monotonic()
        self._grace_ends_at = min(self._grace_ends_at, now + _GRACE_SECONDS)
        if now < self._grace_ends_at and all(other.has_own_key or other.cause for other in links):
            self._grace_ends_at = now
        return link.has_own_key and now >= self._grace_ends_at

    def _identify(self, links: list[RemoteLink]) -> None:
        """Record each link's key, and raise if another address has shown it. A link whose key is unknown fails."""
        keys = public_keys({link.grpc_target for link in links})
        for link in links:
            if link.grpc_target not in keys:
                link.fail(LinkLost("gets no share of a secret, since gRPC did not say which key it has"))
                continue
            for key in keys[link.grpc_target]:
                first = self._address_of_key.setdefault(key, link.address)
                if first != link.address:
                    self._shared_key = first, link.address
            self._refuse_shared_key()
            link.has_own_key = True


def _refusal(first: str, second: str, why: str) -> ValueError:
    return ValueError(
        f"{first} and {second} {why}, which would get two shares of the secret; "
        "leave one out of the hosts, or give each worker a host and a key of its own"
    )
