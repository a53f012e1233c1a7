"""Keep one host from getting two workers' shares of a secret, by two addresses."""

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
    """This class remembers under which name each key was shown, for as long as the cluster and its stored shares last.

    So a host that has left can come back under its own name, at any address, and under no other.
    """

    def __init__(self) -> None:
        self._first_with_key: dict[bytes, Address] = {}
        # Each of these addresses has shown the key of an earlier one that has another name.
        self._second_names: dict[Address, Address] = {}
        self._grace_ends_at = math.inf  # The grace period begins when the first share of a secret is due.

    def check(self, addresses: Sequence[Address]) -> None:
        """Refuse a secret if two of these workers have one host, or if one has been seen with another's key."""
        address_of_host: dict[Host, Address] = {}
        for address in addresses:
            if (first := address_of_host.setdefault(address.name_in_key, address)) != address:
                raise _refusal(first, address, "are one host")
            if address in self._second_names:
                raise _refusal(self._second_names[address], address, "have the same key, and so count as one host")

    def admits(self, link: RemoteLink, links: Sequence[RemoteLink]) -> bool:
        """Tell whether a connected link may carry a secret now. Raise if two of the job's `links` have one key."""
        if not link.has_own_key:
            self._identify([x for x in dict.fromkeys([*links, link]) if x.is_connected and not x.has_own_key])
        now = time.monotonic()
        self._grace_ends_at = min(self._grace_ends_at, now + _GRACE_SECONDS)
        if now < self._grace_ends_at and all(other.has_own_key or other.cause for other in links):
            self._grace_ends_at = now
        return link.has_own_key and now >= self._grace_ends_at

    def _identify(self, links: list[RemoteLink]) -> None:
        """Record each link's key, and raise if it was shown under another name. A link whose key is unknown fails."""
        keys = public_keys({link.grpc_target for link in links})
        for link in links:
            if link.grpc_target not in keys:
                link.fail(LinkLost("gets no share of a secret, since gRPC did not say which key it has"))
                continue
            for key in keys[link.grpc_target]:
                first = self._first_with_key.setdefault(key, link.target)
                if first.name_in_key != link.target.name_in_key:
                    self._second_names[link.target] = first
            self.check([link.target])
            link.has_own_key = True


def _refusal(first: Address, second: Address, why: str) -> ValueError:
    remedy = "leave the second out of the hosts, or give each worker a host and a key of its own"
    return ValueError(f"{first} and {second} {why}, which would get two shares of the secret; {remedy}")
