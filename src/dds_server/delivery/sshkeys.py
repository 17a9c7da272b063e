"""Private keys for SSH, from the files that ssh-keygen and openssl write.

paramiko reads only some of them, and has one error for every cause. So cryptography reads them for it.
"""

import base64
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bcrypt
import paramiko
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.ciphers import Cipher, modes
from cryptography.hazmat.primitives.ciphers.algorithms import AES, ChaCha20
from paramiko.pkey import PublicBlob

from dds_server.delivery.keycosts import check_cost
from dds_server.errors import DeliveryError, FormatError, explain
from dds_server.formats.text import decode, quote

MAX_SIZE = 1 << 20
MAX_ROUNDS = 10_000
"""So many rounds of bcrypt take over a minute. A damaged count could take years."""

_PrivateKey = PrivateKeyTypes | serialization.SSHPrivateKeyTypes

_BEGINNING = re.compile(r"-----BEGIN ((?:[A-Z0-9]+ )?PRIVATE KEY)-----")
_DER_SEQUENCE = re.compile(rb"\x30([\x81\x82]|[\x00-\x7f][\x02\x30])")
"""How a key in DER starts: a long SEQUENCE, or a short one whose first member is an INTEGER or a SEQUENCE."""
_OPENSSH = "OPENSSH PRIVATE KEY"
_ENCRYPTED_PKCS8 = "ENCRYPTED PRIVATE KEY"
_MAGIC = b"openssh-key-v1\0"
_OPENSSH_KINDS = ("ssh-ed25519", "ssh-rsa", "ecdsa-sha2-nistp256", "ecdsa-sha2-nistp384", "ecdsa-sha2-nistp521")
_CURVES = (ec.SECP256R1, ec.SECP384R1, ec.SECP521R1)
_SHORTEST_RSA = 1024
"""Bits. OpenSSH takes no fewer."""

_USABLE = "use Ed25519, RSA, or ECDSA on P-256, P-384 or P-521"
_DAMAGED = "the key is damaged"
_NO_PASSPHRASE = "the key needs a passphrase; give it as the target's password, password_env or password_file"
_WRONG_PASSPHRASE = "the passphrase is wrong"
_OTHER_DER = "this is DER, but no whole private key; if it is PKCS #12, take the key out with `openssl pkcs12`"
_OTHER_FILES = {
    r"^PuTTY-User-Key-File": "this is PuTTY's format; export the key from PuTTYgen as an OpenSSH key",
    r"BEGIN SSH2 ENCRYPTED PRIVATE KEY": "this is the format of ssh.com; convert it with `ssh-keygen -i`",
    r"BEGIN CERTIFICATE|-cert-v01@openssh\.com ": "this is a certificate; name the file with the private key",
    r"BEGIN (\w+ )?PUBLIC KEY|^(ssh|ecdsa|sk)-\S+ AAAA": "this is a public key; name the file with the private one",
    r"\A\s*\Z": "the file is empty",
}
"""What to say of a file that has no private key, by the pattern that gives it away."""


@dataclass(frozen=True)
class _Wrapping:
    """A cipher of `ssh-keygen -Z`. The sizes are of what it takes from bcrypt, in octets."""

    algorithm: Any
    mode: Any
    key_size: int
    iv_size: int

    def cipher(self, secret: bytes) -> Cipher[Any]:
        """Set the cipher up from bcrypt's output, which is the key and then the IV."""
        if self.algorithm is ChaCha20:  # the first of its two keys, from block 1 of packet 0
            return Cipher(ChaCha20(secret[:32], (1).to_bytes(16, "little")), None)
        key = secret[: self.key_size]
        iv = secret[self.key_size :]
        return Cipher(self.algorithm(key), self.mode(iv))


_WRAPPINGS = {
    "3des-cbc": _Wrapping(TripleDES, modes.CBC, 24, 8),
    "aes128-cbc": _Wrapping(AES, modes.CBC, 16, 16),
    "aes192-cbc": _Wrapping(AES, modes.CBC, 24, 16),
    "aes256-cbc": _Wrapping(AES, modes.CBC, 32, 16),
    "aes128-ctr": _Wrapping(AES, modes.CTR, 16, 16),
    "aes192-ctr": _Wrapping(AES, modes.CTR, 24, 16),
    "aes256-ctr": _Wrapping(AES, modes.CTR, 32, 16),
    "aes128-gcm@openssh.com": _Wrapping(AES, modes.GCM, 16, 12),
    "aes256-gcm@openssh.com": _Wrapping(AES, modes.GCM, 32, 12),
    "chacha20-poly1305@openssh.com": _Wrapping(ChaCha20, None, 64, 0),
}
"""cryptography opens only three of these by itself."""


def load_key(path: Path, passphrase: str | None) -> tuple[paramiko.PKey, bool]:
    """Return the key, with its certificate if one lies beside it, and whether it needed the passphrase."""
    secret = (passphrase or "").encode(errors="surrogateescape")
    try:
        private, is_encrypted = _parse(_read(path), secret)
        key = _for_paramiko(private)
    except FormatError as error:
        raise DeliveryError(f"{path}: {error}") from None
    certificate = Path(f"{path}-cert.pub")
    if certificate.is_file():
        _add_certificate(key, certificate)
    return key, is_encrypted


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
    except OSError as error:
        raise DeliveryError(f"cannot read the key: {explain(error)}") from None
    if len(data) > MAX_SIZE:
        raise FormatError(f"this is no key: it has more than {MAX_SIZE} octets")
    return data


def _parse(data: bytes, secret: bytes) -> tuple[_PrivateKey, bool]:
    """Return the first private key in a file, and whether it was encrypted."""
    if _DER_SEQUENCE.match(data) and b"-----BEGIN" not in data:
        return _parse_openssl(serialization.load_der_private_key, data, secret, _OTHER_DER)
    text = "\n".join(line.strip() for line in decode(data).split("\n"))
    beginning = _BEGINNING.search(text)
    if not beginning:
        raise FormatError(_why_no_key(text))
    label = beginning[1]
    body, ending, _ = text[beginning.end() :].partition(f"-----END {label}-----")
    if not ending:
        raise FormatError(f"the key is cut short: there is no line -----END {label}-----")
    if label == _OPENSSH:
        return _parse_openssh(body, secret)
    if label == _ENCRYPTED_PKCS8:
        return _parse_openssl(serialization.load_der_private_key, _unarmoured(body), secret, _DAMAGED)
    return _parse_openssl(serialization.load_pem_private_key, _armoured(label, body), secret, _DAMAGED)


def _why_no_key(text: str) -> str:
    """Say what a file is that has no private key."""
    for mark, cause in _OTHER_FILES.items():
        if re.search(mark, text, re.MULTILINE):
            return cause
    return "there is no line such as -----BEGIN OPENSSH PRIVATE KEY-----"


def _armoured(label: str, body: str) -> bytes:
    """Put base64 text between the lines that begin and end PEM."""
    return f"-----BEGIN {label}-----\n{body.strip()}\n-----END {label}-----\n".encode()


def _unarmoured(body: str) -> bytes:
    """Decode the base64 text of PEM, without any header lines."""
    lines = [line for line in body.split("\n") if ":" not in line]
    try:
        return base64.b64decode("".join(lines))
    except ValueError:
        raise FormatError(_DAMAGED) from None


def _parse_openssl(load: Any, data: bytes, secret: bytes, unreadable: str) -> tuple[_PrivateKey, bool]:
    """Read PKCS #1, SEC 1 or PKCS #8 with one of cryptography's functions.

    `unreadable` is the message for data that is no such key.
    """
    is_encrypted = False
    try:
        try:
            return load(data, None), False
        except TypeError:  # how cryptography asks for a passphrase
            is_encrypted = True
        if not secret:
            raise FormatError(_NO_PASSPHRASE)
        if load is serialization.load_der_private_key:  # only PKCS #8 has a cost, and it always comes here as DER
            check_cost(data)
        return load(data, secret), True
    except UnsupportedAlgorithm as error:
        raise FormatError(f"{explain(error)}; {_USABLE}") from None
    except FormatError:
        raise
    except InternalError:  # OpenSSL has refused the parameters of scrypt
        raise FormatError(_DAMAGED) from None
    except ValueError as error:
        raise FormatError(_why_refused(error, is_encrypted) or unreadable) from None


def _why_refused(error: ValueError, is_encrypted: bool) -> str | None:
    """Say why cryptography refused a key, if that is known. Only its words tell the causes apart."""
    words = str(error).lower()
    if "unknown cipher" in words or "unknown key encryption" in words:
        return "the key's cipher is not supported; encrypt it anew with `openssl pkey -aes256`"
    if words == "invalid key":
        return f"{_DAMAGED}, or is RSA with more than two primes, which is not supported"
    if is_encrypted:
        return f"{_WRONG_PASSPHRASE}, or {_DAMAGED}"
    return None


def _parse_openssh(body: str, secret: bytes) -> tuple[_PrivateKey, bool]:
    """Read the format of OpenSSH's PROTOCOL.key."""
    try:
        message = paramiko.Message(base64.b64decode(body))
        if message.get_bytes(len(_MAGIC)) != _MAGIC:
            raise FormatError(_DAMAGED)
        cipher = message.get_text()
        message.get_text()  # always bcrypt, if there is a cipher
        options = paramiko.Message(message.get_binary())
        count = message.get_int()
        public = message.get_binary()
        private = message.get_binary()
        _check_kind(paramiko.Message(public).get_text())
        if cipher != "none":
            private = _decrypt(private, cipher, options, secret)
        key = serialization.load_ssh_private_key(_unencrypted(count, public, private), None)
    except FormatError:
        raise
    except (ValueError, UnsupportedAlgorithm, NotImplementedError):
        raise FormatError(_DAMAGED) from None
    if _public_blob(key.public_key()) != public:
        raise FormatError(_DAMAGED)
    return key, cipher != "none"


def _unencrypted(count: int, public: bytes, private: bytes) -> bytes:
    """Build the key file that has these parts, and no cipher."""
    message = paramiko.Message()
    message.add_bytes(_MAGIC)
    for field in ("none", "none", ""):  # the cipher, the function that derives its key, and that function's options
        message.add_string(field)
    message.add_int(count)
    message.add_string(public)
    message.add_string(private)
    return _armoured(_OPENSSH, base64.b64encode(message.asbytes()).decode())


def _check_kind(kind: str) -> None:
    """Refuse a type of OpenSSH key that cannot be used."""
    if not re.fullmatch(r"[\w@.-]{1,64}", kind, re.ASCII):
        raise FormatError(_DAMAGED)
    if kind.startswith("sk-"):
        raise FormatError(f"the key works only with its hardware token; {_USABLE}")
    if kind not in _OPENSSH_KINDS:
        raise FormatError(f"keys of the type {kind} are not supported; {_USABLE}")


def _decrypt(data: bytes, cipher: str, options: paramiko.Message, secret: bytes) -> bytes:
    """Decrypt the private part. A cipher's tag is not needed, since the key is then checked against its public part."""
    if cipher not in _WRAPPINGS:
        raise FormatError(f"the cipher {quote(cipher)} is not supported; encrypt the key anew with `ssh-keygen -p`")
    if not secret:
        raise FormatError(_NO_PASSPHRASE)
    wrapping = _WRAPPINGS[cipher]
    salt = options.get_binary()
    rounds = options.get_int()
    if rounds > MAX_ROUNDS:
        raise FormatError(f"the key asks for {rounds} rounds of bcrypt, and the limit is {MAX_ROUNDS}")
    derived = bcrypt.kdf(secret, salt, wrapping.key_size + wrapping.iv_size, rounds, ignore_few_rounds=True)
    plain: bytes = wrapping.cipher(derived).decryptor().update(data)
    if plain[:4] != plain[4:8]:  # one random number, written twice
        raise FormatError(_WRONG_PASSPHRASE)
    return plain


def _public_blob(key: Any) -> bytes:
    """Return a public key as it is on the wire."""
    line: bytes = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    return base64.b64decode(line.split()[1])


def _for_paramiko(key: _PrivateKey) -> paramiko.PKey:
    """Convert a key to paramiko's class for it, or refuse one that SSH cannot use."""
    if isinstance(key, rsa.RSAPrivateKey):
        if key.key_size < _SHORTEST_RSA:
            raise FormatError(f"the RSA key has {key.key_size} bits, and SSH needs at least {_SHORTEST_RSA}")
        return paramiko.RSAKey(key=key)
    if isinstance(key, ec.EllipticCurvePrivateKey):
        if not isinstance(key.curve, _CURVES):
            raise FormatError(f"the curve {key.curve.name} is not supported; {_USABLE}")
        return paramiko.ECDSAKey(vals=(key, key.public_key()))
    if isinstance(key, ed25519.Ed25519PrivateKey):  # paramiko takes this kind only from a file
        plain = serialization.NoEncryption()
        file = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.OpenSSH, plain)
        return paramiko.Ed25519Key(file_obj=io.StringIO(file.decode()))
    kind = type(key).__name__.removesuffix("PrivateKey")
    raise FormatError(f"keys of the type {kind} are not supported; {_USABLE}")


def _add_certificate(key: paramiko.PKey, path: Path) -> None:
    """Attach the certificate in a file to its key. Its signature is for the server to judge."""
    try:
        line = " ".join(decode(_read(path)).split()[:2])
        certificate = PublicBlob.from_string(line)
    except (FormatError, ValueError):
        raise DeliveryError(f"{path} is no OpenSSH certificate; mend it or remove it") from None
    numbers = paramiko.Message(key.asbytes())
    numbers.get_text()  # the type, which a certificate names differently
    if numbers.get_remainder() not in certificate.key_blob:
        raise DeliveryError(f"{path} is the certificate of another key; replace it or remove it")
    key.load_certificate(line)
