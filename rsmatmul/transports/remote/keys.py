"""Read a key file, and say exactly what is wrong with one that would not work.

A key file is PEM: a private key, its certificate, and then the certificates of its issuers up to the authority.
"""

from __future__ import annotations

import os
from datetime import UTC, datetime
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from ...arguments import shown
from .tls_limits import obstacles

Role: TypeAlias = Literal["master", "worker", "authority"]

#: TLS itself refuses a certificate that is used against its extended key usage.
USAGES = {"master": ExtendedKeyUsageOID.CLIENT_AUTH, "worker": ExtendedKeyUsageOID.SERVER_AUTH}
_WHOSE = {"master": "a master's", "worker": "a worker's", "authority": "the authority's"}
_LARGEST_FILE_BYTES = 1 << 20


class Key(NamedTuple):
    """A key has the content of a key file. The first certificate is its own, and the last is the authority's."""

    path: str
    private_key: PrivateKeyTypes
    certificates: list[x509.Certificate]

    @property
    def private_pem(self) -> bytes:
        pkcs8, unencrypted = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return self.private_key.private_bytes(serialization.Encoding.PEM, pkcs8, unencrypted)

    @property
    def chain_pem(self) -> bytes:
        """Return the certificates that are shown to a peer, who has the authority's already."""
        return _pem(self.certificates[:-1])

    @property
    def authority_pem(self) -> bytes:
        return _pem(self.certificates[-1:])

    @property
    def file_pem(self) -> bytes:
        return self.private_pem + _pem(self.certificates)

    @property
    def expiry(self) -> datetime:
        return min(certificate.not_valid_after_utc for certificate in self.certificates)

    @property
    def hosts(self) -> list[str]:
        extensions = [extension.value for extension in self.certificates[0].extensions]
        return [str(name.value) for x in extensions if isinstance(x, x509.SubjectAlternativeName) for name in x]

    def check_for_grpc(self) -> None:
        for certificate, why in obstacles(self.certificates):
            name = shown(certificate.subject.rfc4514_string())
            raise ValueError(f"gRPC cannot use {self.path}: the certificate of {name} {why}; have it issued anew")

    def check_dates(self) -> None:
        now = datetime.now(UTC)
        for index, certificate in enumerate(self.certificates):
            subject = f"the authority of the key {self.path}" if index else f"the key {self.path}"
            if now > certificate.not_valid_after_utc:
                raise ValueError(
                    f"{subject} expired on {certificate.not_valid_after_utc:%Y-%m-%d %H:%M} UTC; "
                    f"{'make all keys again in a new folder' if index else 'remove it, and make it again'}"
                )
            if now < certificate.not_valid_before_utc:
                raise ValueError(
                    f"{subject} is not valid until {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC; "
                    "check this machine's clock"
                )


def _pem(certificates: list[x509.Certificate]) -> bytes:
    return b"".join(certificate.public_bytes(serialization.Encoding.PEM) for certificate in certificates)


def role_of(certificate: x509.Certificate) -> Role | None:
    """Return the one role that a certificate allows, or None if it allows several or none."""
    usages = set()
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.BasicConstraints) and extension.value.ca:
            return "authority"
        if isinstance(extension.value, x509.ExtendedKeyUsage):
            usages = set(extension.value)
    is_master, is_worker = USAGES["master"] in usages, USAGES["worker"] in usages
    if is_master == is_worker:
        return None
    return "master" if is_master else "worker"


def role_of_peer(certificate_pem: bytes) -> Role | None:
    return role_of(x509.load_pem_x509_certificate(certificate_pem))


def load_key(path: str | os.PathLike[str], role: Role) -> Key:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"key must be the path of a .pem file, not a {type(path).__name__}")
    if "-----BEGIN" in os.fsdecode(path):
        raise ValueError("key must be the path of a .pem file, and not its content")
    key = _parse(os.fsdecode(path))
    if key.private_key.public_key() != key.certificates[0].public_key():
        raise ValueError(f"the first certificate in {key.path} is not that of its private key")
    found = role_of(key.certificates[0])
    if found is None:
        raise ValueError(
            f"the certificate in {key.path} must have exactly one of the extended key usages clientAuth, "
            "for a master, and serverAuth, for a worker"
        )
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
        private_key = serialization.load_pem_private_key(data, password=None)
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
