"""Read a key file, and say exactly what is wrong with one that would not work.

A key file is PEM: a private key, its certificate, and then the certificates of its issuers up to the authority.
"""

import os
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID

from ...arguments import shown
from .tls_limits import extensions_of, is_authority, obstacles

Role: TypeAlias = Literal["master", "worker", "authority"]

#: TLS itself refuses a certificate that is used against its extended key usage.
USAGES: dict[Role, Any] = {"master": ExtendedKeyUsageOID.CLIENT_AUTH, "worker": ExtendedKeyUsageOID.SERVER_AUTH}
_WHOSE = {"master": "a master's", "worker": "a worker's", "authority": "the authority's"}
_LARGEST_FILE_BYTES = 1 << 20


class Key(NamedTuple):
    """A key has the content of a key file. The first certificate is its own, and the last is the authority's."""

    path: str
    private_key: PrivateKeyTypes
    certificates: list[x509.Certificate]

    def as_pem(self) -> tuple[bytes, bytes, bytes]:
        """Return the private key, the chain that is shown to a peer, and the authority, which the peer has already."""
        *chain, authority = (certificate.public_bytes(Encoding.PEM) for certificate in self.certificates)
        private = self.private_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return private, b"".join(chain), authority

    @property
    def expiry(self) -> datetime:
        return min(certificate.not_valid_after_utc for certificate in self.certificates)

    @property
    def hosts(self) -> list[str]:
        return [str(name.value) for name in extensions_of(self.certificates[0]).get(x509.SubjectAlternativeName, ())]

    def check_for_grpc(self) -> None:
        for certificate, why in obstacles(self.certificates):
            name = shown(certificate.subject.rfc4514_string())
            raise ValueError(f"gRPC cannot use {self.path}: the certificate of {name} {why}; have it issued anew")

    def check_dates(self) -> None:
        now = datetime.now(UTC)
        for index, certificate in enumerate(self.certificates):
            subject = f"the authority of the key {self.path}" if index else f"the key {self.path}"
            if now > (end := certificate.not_valid_after_utc):
                remedy = "make all keys again in a new folder" if index else "remove it, and make it again"
                raise ValueError(f"{subject} expired on {end:%Y-%m-%d %H:%M} UTC; {remedy}")
            if now < (start := certificate.not_valid_before_utc):
                raise ValueError(f"{subject} is not valid until {start:%Y-%m-%d %H:%M} UTC; check this machine's clock")


def role_of(certificate: x509.Certificate) -> Role | None:
    """Return the one role that a certificate allows, or None if it allows several or none."""
    if is_authority(certificate):
        return "authority"
    usages = extensions_of(certificate).get(x509.ExtendedKeyUsage, ())
    roles = [role for role, usage in USAGES.items() if usage in usages]
    return roles[0] if len(roles) == 1 else None


def load_key(path: str | os.PathLike[str], role: Role) -> Key:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"key must be the path of a .pem file, not a {type(path).__name__}")
    if "-----BEGIN" in os.fsdecode(path):
        raise ValueError("key must be the path of a .pem file, and not its content")
    key = _parse(os.fsdecode(path))
    if key.private_key.public_key() != key.certificates[0].public_key():
        raise ValueError(f"the first certificate in {key.path} is not that of its private key")
    if (found := role_of(key.certificates[0])) is None:
        usages = "the extended key usages clientAuth, for a master, and serverAuth, for a worker"
        raise ValueError(f"the certificate in {key.path} must have exactly one of {usages}")
    if found != role:
        raise ValueError(f"{key.path} is {_WHOSE[found]} key, but {_WHOSE[role]} is needed here")
    if role == "worker" and not key.hosts:
        raise ValueError(f"the certificate in {key.path} names no host as a subject alternative name")
    key.check_for_grpc()
    _check_issuers(key)
    key.check_dates()
    return key


def _parse(path: str) -> Key:
    with open(path, "rb") as file:
        data = file.read(_LARGEST_FILE_BYTES + 1)
    if len(data) > _LARGEST_FILE_BYTES:
        raise ValueError(f"{path} is no key: it is larger than {_LARGEST_FILE_BYTES:,} bytes")
    try:
        private_key = load_pem_private_key(data, password=None)
    except TypeError:
        raise ValueError(f"the private key in {path} has a password, but only one without can be used") from None
    except UnsupportedAlgorithm as error:
        raise ValueError(f"the private key in {path} is of a type that gRPC cannot use ({error})") from None
    except ValueError:
        raise ValueError(f"{path} has no private key in PEM form, or a damaged one") from None
    try:
        certificates = x509.load_pem_x509_certificates(data)
        for certificate in certificates:  # These parts are parsed only when they are first read.
            _ = certificate.extensions, certificate.public_key(), certificate.subject, certificate.issuer
    except Exception:  # The library has an exception of its own for each of many flaws.
        raise ValueError(f"{path} has no certificate in PEM form, or a damaged one") from None
    return Key(path, private_key, certificates)


def _check_issuers(key: Key) -> None:
    """Refuse a key unless each certificate was issued by the next. The root is trusted, whatever its signature."""
    authority = key.certificates[-1]
    if authority.issuer != authority.subject or role_of(authority) != "authority":
        raise ValueError(f"{key.path} does not end with the certificate of a root authority")
    for certificate, issuer in pairwise(key.certificates):
        try:
            certificate.verify_directly_issued_by(issuer)
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            name = shown(certificate.subject.rfc4514_string())
            raise ValueError(f"in {key.path}, the certificate of {name} was not issued by the one after it") from None
