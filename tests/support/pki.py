"""Certificates for tests, made independently of the product's own."""

import functools
import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

DAY = timedelta(days=1)


class Pair(NamedTuple):
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    path: Path
    key_path: Path

    @property
    def sha256(self):
        return self.certificate.fingerprint(hashes.SHA256()).hex().upper()


@functools.cache
def _key(name):
    return rsa.generate_private_key(65537, 2048)


def issue(
    folder, name, issuer=None, authority=False, days=30, host="127.0.0.1", uri=True, depth=None
):
    """Writes NAME.der and NAME.pem (the key). Self-signed unless there is an `issuer`."""
    key, now = _key(name), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [x509.IPAddress(ipaddress.ip_address(host))]
    names += [x509.UniformResourceIdentifier(f"urn:test:{name}")] * uri
    signer = issuer.certificate.subject if issuer else subject
    certificate = (
        x509.CertificateBuilder(signer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - 10 * DAY)
        .not_valid_after(now + days * DAY)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(authority, depth), critical=True)
        .sign(issuer.key if issuer else key, hashes.SHA256())
    )
    folder.mkdir(parents=True, exist_ok=True)
    pair = Pair(certificate, key, folder / f"{name}.der", folder / f"{name}.pem")
    pair.path.write_bytes(certificate.public_bytes(serialization.Encoding.DER))
    pair.key_path.write_bytes(key_file(key))
    return pair


def key_file(key, password=None):
    cipher = serialization.BestAvailableEncryption(password) if password else None
    return key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        cipher or serialization.NoEncryption(),
    )


def revocation_list(authority, revoked):
    now = datetime.now(UTC)
    entry = x509.RevokedCertificateBuilder(revoked.certificate.serial_number, now - DAY).build()
    builder = x509.CertificateRevocationListBuilder(authority.certificate.subject, now, now + DAY)
    signed = builder.add_revoked_certificate(entry).sign(authority.key, hashes.SHA256())
    return signed.public_bytes(serialization.Encoding.DER)


def secured(client, pin=None, policy="Basic256Sha256"):
    """The [plant] keys for a client's pair and a pinned certificate's path."""
    keys = {"security": policy, "certificate": client.path, "private_key": client.key_path}
    return keys | ({"server_certificate": pin} if pin else {})
