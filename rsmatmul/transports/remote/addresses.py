from __future__ import annotations

import ipaddress
import re
from typing import NamedTuple, TypeAlias

from ...arguments import shown

DEFAULT_PORT = 7450

#: A host is an IP address, or a DNS name in lower case.
Host: TypeAlias = ipaddress.IPv4Address | ipaddress.IPv6Address | str

_LABEL = r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?"
# A name that ends in a number is a mistyped IP address.
_DNS_NAME = re.compile(rf"({_LABEL}\.)*(?![0-9]+\Z){_LABEL}")
_LONGEST_DNS_NAME = 253
_ADDRESS = re.compile(r"(?:\[(?P<bracketed>[^\]]*)\]|(?P<plain>[^:]*))(?::(?P<port>[0-9]{1,5}))?")


def parse_host(text: str) -> Host:
    """Return a host in the one form in which certificates and files name it."""
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        name = text.lower()
    if len(name) > _LONGEST_DNS_NAME or not text.isascii() or not _DNS_NAME.fullmatch(name):
        raise ValueError(f"a host must be a DNS name in ASCII or an IP address, without a port, not {shown(text)}")
    return name


class Address(NamedTuple):
    host: Host
    port: int
    #: The worker's key is for this name, where that is not the host to connect to, as with a tunnel.
    name: Host | None = None

    @classmethod
    def of_worker(cls, text: str) -> Address:
        """Parse an address that may have NAME@ in front."""
        name, at, endpoint = text.rpartition("@") if isinstance(text, str) else ("", "", text)
        address = cls.parse(endpoint)
        try:
            named = parse_host(name.strip().removeprefix("[").removesuffix("]")) if at else address.host
        except ValueError:
            raise ValueError(f"before @ comes the name in a worker's key, without a port, not {shown(name)}") from None
        return address if named == address.host else address._replace(name=named)

    @classmethod
    def parse(cls, text: str) -> Address:
        if not isinstance(text, str):
            raise TypeError(f"an address must be text, such as 'alice.example.org:{DEFAULT_PORT}', not {shown(text)}")
        parts = _ADDRESS.fullmatch(text.strip())
        if parts is None or int(parts["port"] or 0) > 65535:
            raise ValueError(f"an address must be HOST:PORT or [IPv6]:PORT, with a port below 65536, not {shown(text)}")
        try:
            host = parse_host(parts["bracketed"] or parts["plain"] or "")
        except ValueError:
            raise ValueError(f"an address must start with a DNS name or an IP address, not {shown(text)}") from None
        return cls(host, int(parts["port"] or DEFAULT_PORT))

    @property
    def is_loopback(self) -> bool:
        return self.host == "localhost" if isinstance(self.host, str) else self.host.is_loopback

    @property
    def name_in_key(self) -> Host:
        return self.name or self.host

    @property
    def endpoint(self) -> str:
        host = f"[{self.host}]" if isinstance(self.host, ipaddress.IPv6Address) else self.host
        return f"{host}:{self.port}"

    def __str__(self) -> str:
        return f"{self.name}@{self.endpoint}" if self.name else self.endpoint
