"""gRPC's TLS is BoringSSL, which takes fewer certificates than OpenSSL, and then reports some other cause."""

from collections.abc import Iterator
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

_CURVES = {"secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521", "secp224r1": "P-224"}
_OWN_KEYS = "RSA", "P-256", "P-384"
_ISSUERS_KEYS = *_OWN_KEYS, "P-521", "P-224", "Ed25519"
_HASHES = "sha224", "sha256", "sha384", "sha512"


def extensions_of(certificate: x509.Certificate) -> dict[type, Any]:
    return {type(extension.value): extension.value for extension in certificate.extensions}


def is_authority(certificate: x509.Certificate) -> bool:
    return bool(getattr(extensions_of(certificate).get(x509.BasicConstraints), "ca", False))


def obstacles(certificates: list[x509.Certificate]) -> Iterator[tuple[x509.Certificate, str]]:
    """Yield each certificate of a chain, from the holder's to the root's, that cannot serve, with the reason."""
    own, is_root = extensions_of(certificates[0]), is_authority(certificates[0])
    names, usage = own.get(x509.SubjectAlternativeName, ()), own.get(x509.KeyUsage)
    if usage is not None and not is_root and not usage.digital_signature:
        yield certificates[0], "has a key usage without digitalSignature"
    for index, certificate in enumerate(certificates):
        allowed = _ISSUERS_KEYS if index or is_root else _OWN_KEYS
        if _key_type(certificate) not in allowed:
            yield certificate, f"has a key of another type than {', '.join(allowed)} (RSA-PSS counts as another)"
        # TLS never checks the root's signature of itself.
        if index < len(certificates) - 1 and not _has_usable_signature(certificate):
            yield certificate, "is not signed with SHA-2, or is signed by PSS with a salt of another length"
        for extension in certificate.extensions:
            if extension.critical and isinstance(extension.value, x509.UnrecognizedExtension):
                yield certificate, f"has the unknown critical extension {extension.oid.dotted_string}"
            if isinstance(limits := extension.value, x509.NameConstraints):
                subtrees = [*(limits.permitted_subtrees or ()), *(limits.excluded_subtrees or ())]
                if all(any(isinstance(name, x509.IPAddress) for name in some) for some in (subtrees, names)):
                    yield certificate, "has a name constraint on IP addresses, under which only DNS names can serve"


def _key_type(certificate: x509.Certificate) -> str | None:
    key = certificate.public_key()
    # An RSA-PSS key, or a curve that is given by its parameters, is encoded otherwise than the plain key.
    if key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) not in certificate.tbs_certificate_bytes:
        return None
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name)
    return "RSA" if isinstance(key, rsa.RSAPublicKey) else "Ed25519" if isinstance(key, Ed25519PublicKey) else None


def _has_usable_signature(certificate: x509.Certificate) -> bool:
    try:
        digest, scheme = certificate.signature_hash_algorithm, certificate.signature_algorithm_parameters
    except UnsupportedAlgorithm:
        return False
    if digest is None:  # Ed25519 has a hash of its own.
        return True
    # The class has no public name for the length of its salt.
    has_other_salt = isinstance(scheme, padding.PSS) and getattr(scheme, "_salt_length", None) != digest.digest_size
    return digest.name in _HASHES and not has_other_salt
