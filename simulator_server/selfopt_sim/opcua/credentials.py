"""Certificates, keys and passwords in files. No secret is ever part of a message."""

import contextlib
import os
import socket
from dataclasses import dataclass
from datetime import UTC, datetime
from ipaddress import ip_address
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID

from selfopt_sim.errors import BadInput
from selfopt_sim.text import read_bytes, read_lines

PASSWORD_VARIABLE = "SELFOPT_SIM_PASSWORD"
VALID_DAYS = 3650


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: RSAPrivateKey
    application_uri: str


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def load_certificate(path: Path) -> x509.Certificate:
    content = read_bytes(path)
    with contextlib.suppress(ValueError):
        return x509.load_der_x509_certificate(content)
    try:
        return x509.load_pem_x509_certificate(content)
    except ValueError:
        raise BadInput(f"{path}: not a certificate. Give an X.509 file, DER or PEM.") from None


def certificates_in(places: list[Path]) -> list[x509.Certificate]:
    """Those in the files and folders as they are now. Whatever is no certificate is passed over."""
    found = []
    for place in places:
        for path in place.glob("*") if place.is_dir() else [place]:
            with contextlib.suppress(BadInput):
                found.append(load_certificate(path))
    return found


def load_identity(path: Path, key_path: Path | None, uri: str, host: str) -> Identity:
    """Makes a self-signed pair for `uri` and `host` if neither file exists. Never replaces one."""
    key_path = key_path or path.parent / f"{path.stem}.key"
    if key_path == path:
        raise BadInput(f"{path}: the certificate and its private key need separate files.")
    if not os.path.lexists(path) and not os.path.lexists(key_path):
        _generate(path, key_path, uri, host)
    certificate, content = load_certificate(path), read_bytes(key_path)
    is_pem = b"-----BEGIN" in content
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(content, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise BadInput(f"{key_path}: give an unencrypted private key, PEM or DER.") from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise BadInput(
            f"{key_path}: not the RSA key of {path}. Give the pair that belongs together."
        )
    if not in_date(certificate):
        raise BadInput(f"{path}: expired or not yet valid. Delete it and its key for a new pair.")
    with contextlib.suppress(x509.ExtensionNotFound, IndexError):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    return Identity(certificate, key, uri)


def _generate(path: Path, key_path: Path, uri: str, host: str) -> None:
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(uri)]
    for name in dict.fromkeys([host, "127.0.0.1", "localhost", socket.gethostname()]):
        try:
            names.append(x509.IPAddress(ip_address(name)))
        except ValueError:
            names.append(x509.DNSName(name.encode("idna").decode()))
    key = cert_gen.generate_private_key()
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    certificate = cert_gen.generate_self_signed_app_certificate(
        key, "selfopt-sim", {}, names, uses, VALID_DAYS
    )
    form = serialization.Encoding.PEM if path.suffix == ".pem" else serialization.Encoding.DER
    made = []
    for target, content, mode in (
        (key_path, cert_gen.dump_private_key_as_pem(key), 0o600),
        (path, certificate.public_bytes(form), 0o644),
    ):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.touch(mode, exist_ok=False)
            made.append(target)
            target.write_bytes(content)
        except OSError as error:
            for half in made:
                half.unlink()
            raise BadInput(f"{target}: cannot be written: {error.strerror}.") from error


def load_password(path: Path | None) -> str:
    """The first line of the file, or else the environment variable."""
    password = read_lines(path)[0] if path else os.environ.get(PASSWORD_VARIABLE, "")
    if password:
        return password
    if path:
        raise BadInput(f"{path}: the first line is empty; put the password there.")
    raise BadInput(f"--user needs a password: give --password-file or set {PASSWORD_VARIABLE}.")


def load_users(path: Path) -> dict[str, str]:
    users: dict[str, str] = {}
    for number, line in enumerate(read_lines(path), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        name, _, password = line.partition(":")
        if not name.strip() or not password or name.strip() in users:
            raise BadInput(f"{path}: line {number}: write name:password, once for each user.")
        users[name.strip()] = password
    if not users:
        raise BadInput(f"{path}: has no users; write name:password on a line for each.")
    return users
