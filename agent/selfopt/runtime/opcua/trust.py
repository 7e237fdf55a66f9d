"""Whether a server's certificate is one that the user has chosen to trust."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from selfopt.errors import BadInput
from selfopt.runtime.opcua.certificates import (
    UNREADABLE_EXTENSION,
    fingerprint,
    host_names,
    is_pem,
    load_certificates,
    read_bytes,
    unfitness,
)

_KEY = "plant.trust_folder"
_SUFFIXES = (".der", ".pem", ".crt", ".cer")


@dataclass(frozen=True)
class Pin:
    """Exactly one certificate."""

    path: Path
    certificate: x509.Certificate

    def objection(
        self, presented: x509.Certificate, issuers: Sequence[x509.Certificate], host: str
    ) -> str:
        if presented != self.certificate:
            return f"is not the one pinned in {self.path} ({fingerprint(self.certificate)})"
        return ""


@dataclass(frozen=True)
class TrustFolder:
    """Servers' own certificates, authorities' certificates and their revocation lists."""

    path: Path
    certificates: list[x509.Certificate]
    revocations: list[x509.CertificateRevocationList]

    def objection(
        self, presented: x509.Certificate, issuers: Sequence[x509.Certificate], host: str
    ) -> str:
        if self._is_revoked(presented):
            return "has been revoked"
        if presented not in self.certificates:
            if not self._is_vouched_for(presented, issuers):
                return f"is not in {self.path}, nor issued by a valid authority there"
            # An authority signs for many machines, so the name must say that this is ours.
            if host not in (hosts := host_names(presented)):
                return f"was issued for {', '.join(hosts) or 'no host'}, not for {host}"
        return ""

    def _is_revoked(self, certificate: x509.Certificate) -> bool:
        return any(
            listed.issuer == certificate.issuer
            and listed.get_revoked_certificate_by_serial_number(certificate.serial_number)
            is not None
            for listed in self.revocations
        )

    def _is_vouched_for(
        self, presented: x509.Certificate, sent: Sequence[x509.Certificate]
    ) -> bool:
        """Whether valid authorities, among those that the server sent, lead to a trusted one."""
        reached = {presented}
        for below in range(len(sent) + 1):
            issuers = {
                issuer
                for issuer in (*self.certificates, *sent)
                if any(self._vouches(issuer, subject, below) for subject in reached)
            }
            if issuers & set(self.certificates):
                return True
            reached = issuers
        return False

    def _vouches(self, issuer: x509.Certificate, subject: x509.Certificate, below: int) -> bool:
        """`below` counts the authorities between the issuer and the server."""
        try:
            subject.verify_directly_issued_by(issuer)
            rights = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value
        except (TypeError, InvalidSignature, *UNREADABLE_EXTENSION):
            return False
        may_sign = rights.ca and (rights.path_length is None or below <= rights.path_length)
        return may_sign and not unfitness(issuer) and not self._is_revoked(issuer)


def load_trust_folder(folder: Path) -> TrustFolder:
    """Not its subfolders: other stacks keep the certificates they rejected in one."""
    try:
        files = sorted(folder.iterdir())
    except OSError as error:
        raise BadInput(f"{_KEY}: {folder} cannot be read: {error.strerror}.") from error
    certificates = [
        certificate
        for path in files
        if path.suffix.lower() in _SUFFIXES
        for certificate in load_certificates(path, _KEY)
    ]
    if not certificates:
        raise BadInput(
            f"{_KEY}: {folder} holds no certificate ({', '.join(_SUFFIXES)}). "
            "Add the server's own, or that of the authority that issued it."
        )
    revocations = [_load_revocations(path) for path in files if path.suffix.lower() == ".crl"]
    return TrustFolder(folder, certificates, revocations)


def _load_revocations(path: Path) -> x509.CertificateRevocationList:
    raw = read_bytes(path, _KEY)
    try:
        return x509.load_pem_x509_crl(raw) if is_pem(raw) else x509.load_der_x509_crl(raw)
    except ValueError as error:
        raise BadInput(f"{_KEY}: {path} is not a revocation list in DER or PEM form.") from error
