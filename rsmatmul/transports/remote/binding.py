import errno
import ipaddress
import socket
from contextlib import ExitStack, suppress
from typing import Any

from .addresses import Address
from .grpc_settings import grpc
from .keys import Key


def bind(server: Any, key: Key, address: Address) -> Address:
    private, chain, authority = key.as_pem()
    credentials = grpc.ssl_server_credentials([(private, chain)], authority, require_client_auth=True)
    with ExitStack() as stack:
        if address.host == ipaddress.IPv4Address(0):
            # gRPC takes 0.0.0.0 for every address of both families, unless the port is taken on IPv6.
            with suppress(OSError):  # There is no IPv6, or the port is taken there already.
                if not address.port:
                    with socket.socket() as probe:
                        probe.bind(("0.0.0.0", 0))
                        address = address._replace(port=probe.getsockname()[1])
                placeholder = stack.enter_context(socket.socket(socket.AF_INET6))
                placeholder.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                placeholder.bind(("::", address.port))
                placeholder.listen(0)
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
    return "the address is free, so gRPC may not accept the key; GRPC_VERBOSITY=ERROR shows its reason"
