"""Limits on the work that an encrypted PKCS #8 key may ask for. cryptography has none, and cannot be interrupted."""

from cryptography.hazmat import asn1
from cryptography.x509 import ObjectIdentifier

from dds_server.errors import FormatError

MAX_ITERATIONS = 10_000_000
"""So many take up to ten seconds. openssl asks for 2,048."""
MAX_SCRYPT_COST = 1 << 23
"""The most for N * r * p. It is that of the example in RFC 7914, 13, which takes some seconds and 1 GiB."""

_PBES2 = ObjectIdentifier("1.2.840.113549.1.5.13")
_SCRYPT = ObjectIdentifier("1.3.6.1.4.1.11591.4.11")


@asn1.sequence
class _Algorithm:
    """An AlgorithmIdentifier whose parameters are a SEQUENCE, as those of every password-based one are."""

    identifier: ObjectIdentifier
    parameters: list[asn1.TLV]


@asn1.sequence
class _EncryptedKey:
    """EncryptedPrivateKeyInfo (RFC 5958, 3)."""

    scheme: _Algorithm
    data: bytes


def check_cost(der: bytes) -> None:
    """Raise FormatError if an encrypted key asks for too much work, and another ValueError if it is malformed."""
    derivation = asn1.decode_der(_EncryptedKey, der).scheme
    if derivation.identifier == _PBES2:  # RFC 8018, A.4
        function, _cipher = derivation.parameters
        derivation = function.parse(_Algorithm)
    if derivation.identifier == _SCRYPT:  # RFC 7914, 7.1
        _salt, n, r, p, *_ = derivation.parameters
        cost = n.parse(int) * r.parse(int) * p.parse(int)
        _check_limit(cost, MAX_SCRYPT_COST, "as the cost of scrypt (N * r * p)")
    else:  # PBKDF2 and PBES1 (RFC 8018, A.2 and A.3), and the schemes of PKCS #12 (RFC 7292, C)
        _salt, iterations, *_ = derivation.parameters
        _check_limit(iterations.parse(int), MAX_ITERATIONS, "iterations")


def _check_limit(asked: int, limit: int, unit: str) -> None:
    if asked > limit:
        raise FormatError(f"the key asks for {asked} {unit}, and the limit is {limit}")
