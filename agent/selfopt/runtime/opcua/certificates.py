"""Reading, describing and making X.509 certificates."""

import ipaddress
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from selfopt.errors import BadInput, SelfoptError

MAX_FILE_BYTES = 1_000_000
# All three policies take RSA keys of 2048 to 4096 bits.
KEY_BITS = range(2048, 4097)
SHORTEST_DEPRECATED_KEY = 1024
# Extensions are parsed when first asked for, and one that is malformed hides them all.
UNREADABLE_EXTENSION = (
    ValueError,
    x509.ExtensionNotFound,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)
MAX_CHAIN = 8


def read_bytes(path: Path, key: str) -> bytes:
    """`key` is the setting that named the file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise BadInput(
            f"{key}: {path} cannot be read: {error.strerror}. Check the path."
        ) from error
    if len(raw) > MAX_FILE_BYTES:
        raise BadInput(f"{key}: {path} is too large for a certificate or key. Check the path.")
    return raw


def is_pem(raw: bytes) -> bool:
    return b"-----BEGIN" in raw


def load_certificates(path: Path, key: str) -> list[x509.Certificate]:
    """All in a DER or PEM file, whatever its name ends with."""
    raw = read_bytes(path, key)
    try:
        return x509.load_pem_x509_certificates(raw) if is_pem(raw) else split_chain(raw)[:1]
    except (ValueError, x509.InvalidVersion) as error:
        raise BadInput(f"{key}: {path} is not a certificate in DER or PEM form.") from error


def split_chain(der: bytes) -> list[x509.Certificate]:
    """Servers may append their issuers. Bytes 2 and 3 of each give its length."""
    end = 4 + int.from_bytes(der[2:4])
    chain = [x509.load_der_x509_certificate(der[:end])]
    with suppress(ValueError, x509.InvalidVersion):
        while len(chain) < MAX_CHAIN and (der := der[end:]):
            end = 4 + int.from_bytes(der[2:4])
            chain.append(x509.load_der_x509_certificate(der[:end]))
    return chain


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex().upper()


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, which is all that many servers' consoles show."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def _alternative_names(certificate: x509.Certificate, *kinds: type[x509.GeneralName]) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except UNREADABLE_EXTENSION:
        return []
    return [str(name.value) for kind in kinds for name in names if isinstance(name, kind)]


def application_uri(certificate: x509.Certificate) -> str | None:
    return next(iter(_alternative_names(certificate, x509.UniformResourceIdentifier)), None)


def host_names(certificate: x509.Certificate) -> list[str]:
    return [host.lower() for host in _alternative_names(certificate, x509.DNSName, x509.IPAddress)]


def unfitness(
    certificate: x509.Certificate, may_have_expired: bool = False, may_be_short: bool = False
) -> str:
    """Why it cannot be used now, whoever vouches for it. Empty if it can."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc and not may_have_expired:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    key = certificate.public_key()
    least = SHORTEST_DEPRECATED_KEY if may_be_short else KEY_BITS.start
    if not isinstance(key, rsa.RSAPublicKey) or not least <= key.key_size < KEY_BITS.stop:
        return f"has no RSA key of {least} to 4096 bits"
    return ""


def summary(certificate: x509.Certificate) -> dict[str, str | None]:
    return {
        "subject": certificate.subject.rfc4514_string(),
        "issuer": certificate.issuer.rfc4514_string(),
        "application_uri": application_uri(certificate),
        "hosts": ", ".join(host_names(certificate)),
        "expires": certificate.not_valid_after_utc.isoformat(),
        "sha256": fingerprint(certificate),
        "sha1": thumbprint(certificate),
    }


def make_client_certificate(
    certificate_path: Path, key_path: Path, uri: str, hosts: Sequence[str], days: int
) -> x509.Certificate:
    """Write a self-signed application certificate (DER) and its key (PEM, for the owner only)."""
    for path in (certificate_path, key_path):
        _refuse_existing(path)
    if not (uri.isascii() and uri.isprintable() and ":" in uri and " " not in uri):
        raise BadInput(f"{uri!r} is not a URI; write one such as urn:HOST:selfopt, in ASCII.")
    names = [x509.UniformResourceIdentifier(uri), *map(_host_entry, hosts)]
    key = rsa.generate_private_key(public_exponent=65537, key_size=KEY_BITS.start)
    certificate = _self_signed(key, f"selfopt@{hosts[0]}"[:64], names, days)
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    _write_new(key_path, pem, 0o600)
    try:
        save_certificate(certificate, certificate_path)
    except SelfoptError:
        key_path.unlink()
        raise
    return certificate


def save_certificate(certificate: x509.Certificate, path: Path) -> None:
    """As PEM if the name ends so, otherwise DER. Never overwrites."""
    _refuse_existing(path)
    encodings = serialization.Encoding
    encoding = encodings.PEM if path.suffix.lower() == ".pem" else encodings.DER
    _write_new(path, certificate.public_bytes(encoding), 0o644)


def _host_entry(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not host or not all(c.isascii() and (c.isalnum() or c in "-._") for c in host):
            raise BadInput(f"{host!r} is not a host name or an IP address.") from None
        return x509.DNSName(host)


def _self_signed(
    key: rsa.RSAPrivateKey, common_name: str, names: list[x509.GeneralName], days: int
) -> x509.Certificate:
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, common_name),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "selfopt"),
        ]
    )
    # OPC 10000-6 asks for these, and for keyCertSign on a certificate that signs itself.
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    public_key, now = key.public_key(), datetime.now(UTC)
    return (
        x509.CertificateBuilder(subject, subject, public_key, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # controllers' clocks are often hours out
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(roles), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(public_key), critical=False
        )
        .sign(key, hashes.SHA256())
    )


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise BadInput(f"{path} exists and is never overwritten. Move it, or choose another place.")


def _write_new(path: Path, content: bytes, mode: int) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
        except OSError:
            path.unlink()
            raise
    except OSError as error:
        raise SelfoptError(f"{path}: cannot be written: {error.strerror}.") from error
