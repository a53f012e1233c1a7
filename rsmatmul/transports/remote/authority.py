import os
import secrets
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

from ...runtime.files import sync_folder
from .addresses import Host
from .keys import USAGES, Key, Role, load_key
from .tls_limits import extensions_of

# An authority lasts this long, and no key outlasts its authority.
_AUTHORITY_DAYS = 7300
# A key is valid from a little before it was made, since other machines' clocks may be behind.
_BACKDATING = timedelta(days=1)
_KEY_USAGES = (
    "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign crl_sign "
    "encipher_only decipher_only"
)


def make_keys(folder: Path, hosts: Sequence[Host], days: float) -> Iterator[tuple[Key, bool]]:
    """Write those keys that a folder lacks. Yield the authority's, the master's and each host's, and if it is new."""
    if reserved := {"master", "authority"}.intersection(hosts):
        raise ValueError(f"a host cannot be called {min(reserved)}, since another key has that file; use its full name")
    for host in hosts:
        if not isinstance(host, str) and host.is_unspecified:
            raise ValueError(f"no master can connect to {host}; give the name or address that a master will use")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    authority_path, master_path = folder / "authority.pem", folder / "master.pem"
    if master_path.exists() and not authority_path.exists():
        raise ValueError(f"{folder} has master.pem but no authority.pem, and keys from a new authority would not match")
    authority, is_new = _load_or_issue(authority_path, "authority", None, _AUTHORITY_DAYS)
    yield authority, is_new
    yield _load_or_issue(master_path, "master", authority, days)
    for host in dict.fromkeys(hosts):
        yield _load_or_issue(folder / f"{host}.pem", "worker", authority, days, host)


def _load_or_issue(
    path: Path, role: Role, authority: Key | None, days: float, host: Host | None = None
) -> tuple[Key, bool]:
    if not os.path.lexists(path):
        key = issue(str(path), role, authority, days, host)
        key.check_for_grpc()
        write_key(key)
        return key, True
    key = load_key(path, role)
    if authority is not None and key.certificates[-1] != authority.certificates[-1]:
        raise ValueError(f"{path} is from another authority than {authority.path}; move it away to get a new one")
    return key, False


def issue(path: str, role: Role, authority: Key | None, days: float, host: Host | None = None) -> Key:
    """Return a new key that lasts so many days. A key without an authority signs its own certificate."""
    private_key = ec.generate_private_key(ec.SECP256R1())
    signer = private_key if authority is None else authority.private_key
    if not isinstance(signer, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
        raise ValueError("the authority's private key must be an elliptic-curve key or an RSA key")
    issuers = [] if authority is None else authority.certificates
    # With a random name, TLS does not mistake another authority's certificate for a forgery of this one's.
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"rsmatmul {role} {secrets.token_hex(4)}")])
    now = datetime.now(UTC)
    expiry = now + timedelta(days=min(days, _AUTHORITY_DAYS))
    dates = now - _BACKDATING, expiry if authority is None else min(expiry, authority.expiry)
    issuer, public_key = issuers[0].subject if issuers else name, private_key.public_key()
    builder = x509.CertificateBuilder(issuer, name, public_key, x509.random_serial_number(), *dates)
    allowed = "key_cert_sign" if role == "authority" else "digital_signature"
    key_usage = x509.KeyUsage(**{usage: usage == allowed for usage in _KEY_USAGES.split()})
    builder = builder.add_extension(key_usage, critical=True)
    builder = builder.add_extension(x509.BasicConstraints(ca=role == "authority", path_length=None), critical=True)
    builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    # RFC 5280 wants the identifier that the issuer has given itself, however that was derived.
    if issuers and (identifier := extensions_of(issuers[0]).get(x509.SubjectKeyIdentifier)):
        builder = builder.add_extension(x509.AuthorityKeyIdentifier(identifier.digest, None, None), False)
    if role in USAGES:
        builder = builder.add_extension(x509.ExtendedKeyUsage([USAGES[role]]), critical=False)
    if host is not None:
        alternative = x509.DNSName(host) if isinstance(host, str) else x509.IPAddress(host)
        builder = builder.add_extension(x509.SubjectAlternativeName([alternative]), critical=False)
    return Key(path, private_key, [builder.sign(signer, hashes.SHA256()), *issuers])


def write_key(key: Key) -> None:
    """Write a key to a new file that only its owner can read. An existing file is an error, and is left as it is."""
    descriptor = os.open(key.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)
    try:
        with open(descriptor, "wb") as file:
            file.writelines(key.as_pem())
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        os.unlink(key.path)  # Half a key would stop every later run.
        raise
    sync_folder(Path(key.path).parent)
