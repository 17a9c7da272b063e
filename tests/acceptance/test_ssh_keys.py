"""Keys as ssh-keygen and openssl write them and as users save them, against OpenSSH's server."""

import base64
import re
import shlex
import subprocess
import textwrap
from pathlib import Path

import paramiko
import pytest
from cryptography.hazmat import asn1

from dds_server.delivery.sshkeys import load_key
from dds_server.errors import DeliveryError
from tests.acceptance.test_peers import by_key, send
from tests.support import receivers
from tests.support.machine import program

PASSPHRASE = "clé-secret"
ED25519 = "ssh-keygen -q -f key -N '' -t ed25519"
EC = "openssl ecparam -genkey -name prime256v1 -out plain"
RSA = "openssl genrsa -out plain 2048"
OUT = f"-out key -passout pass:{PASSPHRASE}"


def run(folder, *commands):
    for command in commands:
        name, *arguments = shlex.split(command)
        done = subprocess.run([program(name), *arguments], cwd=folder, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    """Its folder and port. It trusts certificates by the key `authority`."""
    folder = tmp_path_factory.mktemp("sshd")
    receivers.ssh_key(folder / "authority")
    with receivers.sshd(folder, settings=f"TrustedUserCAKeys {folder}/authority.pub") as port:
        yield folder, port


def deliver(sshd, key, public, passphrase=None):
    """The fault, if there is one, when the server lets in only that public key."""
    folder, port = sshd
    (folder / "user.pub").write_text(public)
    return send(content=b"x", **by_key(folder, port) | {"private_key": key, "password": passphrase})


def refusal(key, passphrase=None):
    with pytest.raises(DeliveryError) as caught:
        load_key(key, passphrase)
    assert "secret" not in str(caught.value)
    return str(caught.value)


def check_encrypted(sshd, key, public):
    assert deliver(sshd, key, public, PASSPHRASE) is None
    assert "needs a passphrase" in refusal(key)
    assert "the passphrase is wrong" in refusal(key, "other-secret")


@pytest.mark.parametrize("form", ["RFC4716", "PEM", "PKCS8"])
@pytest.mark.parametrize("kind", ["ed25519", "rsa -b 2048", "ecdsa -b 256", "ecdsa -b 384", "ecdsa -b 521"])
def test_each_type_and_format_of_ssh_keygen(sshd, tmp_path, kind, form):
    run(tmp_path, f"ssh-keygen -q -f key -N '' -t {kind} -m {form}")
    public = (tmp_path / "key.pub").read_text()
    assert deliver(sshd, tmp_path / "key", public, "not-needed") is None
    run(tmp_path, f"ssh-keygen -p -a 1 -f key -N {PASSPHRASE} -m {form}")
    check_encrypted(sshd, tmp_path / "key", public)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ed25519", "rsa -b 2048", "ecdsa"])
def test_each_cipher_of_ssh_keygen(sshd, tmp_path, kind):
    ciphers = run(tmp_path, "ssh -Q cipher").split()
    assert "aes256-gcm@openssh.com" in ciphers
    for cipher in ciphers:
        run(tmp_path, f"ssh-keygen -q -a 1 -f {cipher} -N {PASSPHRASE} -t {kind} -Z {cipher}")
        check_encrypted(sshd, tmp_path / cipher, (tmp_path / f"{cipher}.pub").read_text())


@pytest.mark.parametrize("kind", ["ed25519", "rsa -b 2048", "ecdsa"])
def test_a_comment_of_any_length_may_end_in_an_accent(sshd, tmp_path, kind):
    """At one length in eight there is no padding, and the comment's last octet is the file's."""
    run(tmp_path, f"ssh-keygen -q -f key -N '' -t {kind}")
    fingerprint = run(tmp_path, "ssh-keygen -l -f key").split()[1]
    for length in range(8):
        run(tmp_path, f"ssh-keygen -c -f key -C {'x' * length}é")
        assert load_key(tmp_path / "key", None)[0].fingerprint == fingerprint
    assert deliver(sshd, tmp_path / "key", (tmp_path / "key.pub").read_text()) is None


@pytest.mark.parametrize(
    ("source", "conversion"),
    [
        (EC, "ec -no_public -out key"),
        (EC, "ec -param_enc explicit -out key"),
        (EC, "ec -conv_form compressed -out key"),
        (EC, "ec -text -out key"),
        (EC, "pkey -outform DER -out key"),
        (RSA, "pkey -outform DER -out key"),
        (EC, f"pkcs8 -topk8 -outform DER {OUT}"),
        *[(RSA, f"rsa -traditional -{cipher} {OUT}") for cipher in ("aes128", "aes256", "des3")],
        *[(EC, f"pkcs8 -topk8 -v2 {cipher} {OUT}") for cipher in ("aes128", "aes192", "aes256", "des3")],
        (EC, f"pkcs8 -topk8 -v1 PBE-SHA1-3DES {OUT}"),
        (EC, f"pkcs8 -topk8 -scrypt {OUT}"),
    ],
)
def test_keys_of_openssl(sshd, tmp_path, source, conversion):
    public = run(tmp_path, source, f"openssl {conversion} -in plain", "ssh-keygen -y -f plain")
    if OUT in conversion:
        check_encrypted(sshd, tmp_path / "key", public)
    else:
        assert deliver(sshd, tmp_path / "key", public) is None


def test_an_ed25519_key_of_openssl(sshd, tmp_path):
    run(tmp_path, "openssl genpkey -algorithm ed25519 -out key", "openssl pkey -in key -pubout -outform DER -out der")
    blob = paramiko.Message().add_string("ssh-ed25519").add_string((tmp_path / "der").read_bytes()[-32:])  # RFC 8709
    assert deliver(sshd, tmp_path / "key", f"ssh-ed25519 {base64.b64encode(bytes(blob)).decode()}\n") is None


@pytest.mark.parametrize("form", ["RFC4716", "PEM", "PKCS8"])
def test_keys_as_editors_and_mail_leave_them(sshd, tmp_path, form):
    run(tmp_path, f"ssh-keygen -q -a 1 -f key -N {PASSPHRASE} -t ecdsa -m {form}")
    key = tmp_path / "key"
    text = key.read_text()
    for saved in (
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.replace("\n", "\r\n").encode("utf-16"),
        text.replace("\n", " \r").rstrip().encode(),
        f"Voilà la clé :\n\n{textwrap.indent(text, '    ')}\nMerci\n".encode("cp1252"),
    ):
        key.write_bytes(saved)
        assert deliver(sshd, key, (tmp_path / "key.pub").read_text(), PASSPHRASE) is None


@pytest.mark.parametrize("kind", ["ed25519", "rsa -b 2048", "ecdsa"])
def test_a_certificate_beside_the_key(sshd, tmp_path, kind):
    user = run(tmp_path, "id -un").strip()
    run(tmp_path, f"ssh-keygen -q -f key -N '' -t {kind} -C José")
    assert "refused the key" in deliver(sshd, tmp_path / "key", "")
    run(tmp_path, f"ssh-keygen -s {sshd[0]}/authority -I team -n {user} key.pub")
    certificate = tmp_path / "key-cert.pub"
    certificate.write_bytes(certificate.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert deliver(sshd, tmp_path / "key", "") is None
    assert "this is a certificate" in refusal(certificate)
    run(tmp_path, f"ssh-keygen -q -f new -N '' -t {kind}", "mv new key")
    assert "key-cert.pub is the certificate of another key" in refusal(tmp_path / "key")


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        (["true"], "key: No such file"),
        (["mkdir key"], "key: Is a directory"),
        (["touch key"], "the file is empty"),
        (["truncate -s 2M key"], "more than 1048576 octets"),
        (["cp /etc/hosts key"], "there is no line such as -----BEGIN"),
        ([ED25519, "mv key.pub key"], "this is a public key"),
        ([EC, "openssl pkey -in plain -pubout -out key"], "this is a public key"),
        ([ED25519, "sed -i $d key"], "cut short"),
        ([ED25519, "sed -i 5d key"], "the key is damaged"),
        ([EC, "openssl pkey -in plain -out key", "sed -i 3d key"], "the key is damaged"),
        ([EC, "openssl req -x509 -key plain -subj /CN=x -out key"], "this is a certificate"),
        ([EC, f"openssl pkcs12 -export -nocerts -inkey plain {OUT}"], "PKCS #12"),
        (["openssl genpkey -algorithm ed448 -out key"], "type Ed448 are not supported"),
        (["openssl dsaparam -genkey -out key 1024"], "type DSA are not supported"),
        (["openssl ecparam -genkey -name secp256k1 -out key"], "curve secp256k1 is not supported"),
        (["openssl ecparam -genkey -name sect283k1 -out key"], "Curve 1.3.132.0.16 is not supported"),
        (["openssl genrsa -out key 512"], "has 512 bits"),
        (["openssl genrsa -primes 3 -out key 2048"], "more than two primes"),
        ([EC, f"openssl ec -in plain -aes192 {OUT}"], "cipher is not supported"),
        ([EC, f"openssl pkey -in plain -camellia256 {OUT}"], "cipher is not supported"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(tmp_path, commands, cause):
    run(tmp_path, *commands)
    assert cause in refusal(tmp_path / "key", PASSPHRASE)


def rewritten(key, change):
    first, *body, last = key.read_text().splitlines()
    octets = change(base64.b64decode("".join(body)))
    changed = key.with_name("changed")
    changed.write_text(f"{first}\n{base64.encodebytes(octets).decode()}{last}\n")
    return changed


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"ssh-ed25519", b"sk-ssh-ed25", "hardware token"),
        (b"ssh-ed25519", b"ssh-unheard", "type ssh-unheard are not supported"),
        (b"aes256-ctr", b"new256-ctr", "cipher 'new256-ctr' is not supported"),
    ],
)
def test_types_and_ciphers_that_this_ssh_keygen_cannot_write_are_named(tmp_path, old, new, cause):
    key = Path(receivers.ssh_key(tmp_path / "key", passphrase=PASSPHRASE))
    assert cause in refusal(rewritten(key, lambda octets: octets.replace(old, new)), PASSPHRASE)


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa"])
def test_damage_to_any_octet_gives_an_error_or_the_same_key(tmp_path, kind):
    key = Path(receivers.ssh_key(tmp_path / "key", kind))
    fingerprint = run(tmp_path, "ssh-keygen -l -f key").split()[1]
    refused = 0
    for at in range(key.stat().st_size * 3 // 4 - 60):
        changed = rewritten(key, lambda octets, at=at: octets[:at] + bytes([octets[at] ^ 0x81]) + octets[at + 1 :])
        try:
            assert load_key(changed, None)[0].fingerprint == fingerprint
        except DeliveryError:
            refused += 1
    assert refused > 200


def test_a_damaged_cost_of_scrypt_is_named_as_damage(tmp_path):
    """The cost must be a power of two (RFC 7914, 2)."""
    run(tmp_path, EC, f"openssl pkcs8 -topk8 -scrypt -scrypt_N 16384 -in plain {OUT}")
    changed = rewritten(tmp_path / "key", lambda octets: octets.replace(b"\x02\x02\x40\x00", b"\x02\x02\x40\x01"))
    assert "the key is damaged" in refusal(changed, PASSPHRASE)


@pytest.mark.parametrize("form", ["PEM", "DER"])
@pytest.mark.parametrize(
    ("options", "old", "new", "said"),
    [
        ("-v2 aes256 -iter 2048", "02020800", "02047fffffff", "2147483647 iterations, and the limit is 10000000"),
        ("-v2 aes256 -iter 2048", "02020800", "020400989681", "10000001 iterations"),
        ("-v1 PBE-SHA1-3DES -iter 2048", "02020800", "02047fffffff", "2147483647 iterations"),
        ("-scrypt -scrypt_N 16384", "02024000", "020440000000", "8589934592 as the cost of scrypt"),
        ("-scrypt -scrypt_p 2", "020102", "020141", "8519680 as the cost .* limit is 8388608"),
    ],
)
def test_a_key_that_asks_for_too_much_work_is_refused(tmp_path, form, options, old, new, said):
    run(tmp_path, EC, f"openssl pkcs8 -topk8 {options} -outform DER -in plain {OUT}")
    key = tmp_path / "key"
    assert load_key(key, PASSPHRASE)[1]
    der = replaced_in_der(key.read_bytes(), bytes.fromhex(old), bytes.fromhex(new))
    key.write_bytes(der)
    run(tmp_path, "openssl asn1parse -inform DER -in key")
    if form == "PEM":
        label = "ENCRYPTED PRIVATE KEY"
        key.write_text(f"-----BEGIN {label}-----\n{base64.encodebytes(der).decode()}-----END {label}-----\n")
    assert re.search(said, refusal(key, PASSPHRASE))


def replaced_in_der(der, old, new):
    """Replace a member of a SEQUENCE, at any depth, and mend the lengths around them."""
    members = b""
    for member in asn1.decode_der(list[asn1.TLV], der):
        octets = asn1.encode_der(member)
        if member.tag_bytes == b"\x30":
            octets = replaced_in_der(octets, old, new)
        elif octets == old:
            octets = new
        members += octets
    return b"\x30" + asn1.encode_der(members)[1:]  # an OCTET STRING has the same length octets
