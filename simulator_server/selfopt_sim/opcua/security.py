"""Who may open a session."""

import hashlib
import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.validator import CertificateValidator
from asyncua.server.user_managers import UserManager

from selfopt_sim.errors import BadInput
from selfopt_sim.opcua import APPLICATION_URI
from selfopt_sim.opcua.credentials import Identity, certificates_in, der, in_date, load_certificate
from selfopt_sim.opcua.internals import GuardedServer
from selfopt_sim.text import unknown

POLICIES = {
    "Basic256Sha256": ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    "Aes128Sha256RsaOaep": ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    "Aes256Sha256RsaPss": ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
}


@dataclass(frozen=True)
class Security:
    """Sign and encrypt. With any password or user certificate, anonymous clients are refused."""

    identity: Identity
    # Files or folders of client certificates, read at each login. None trusts any client.
    trusted: list[Path] | None
    policies: list[str] = field(default_factory=lambda: list(POLICIES))
    passwords: Mapping[str, str] = field(default_factory=dict, repr=False)
    user_certificates: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        for policy in self.policies:
            if policy not in POLICIES:
                raise unknown("policy", policy, POLICIES)
        for place in [*(self.trusted or []), *self.user_certificates]:
            if not place.is_dir():
                load_certificate(place)

    @property
    def logins(self) -> list[type]:
        by_name = [ua.UserNameIdentityToken] if self.passwords else []
        return [*by_name, *([ua.X509IdentityToken] if self.user_certificates else [])]


def _is_among(certificate: bytes | None, places: list[Path]) -> bool:
    return any(der(known) == certificate and in_date(known) for known in certificates_in(places))


class _Logins(UserManager):
    """Sees only the kinds of login that the server offers. Nobody is an administrator."""

    def __init__(self, security: Security | None) -> None:
        self._security = security

    def get_user(
        self,
        iserver: object,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        security = self._security
        if security is None or not security.logins:
            admitted = True
        elif username is None:
            admitted = _is_among(certificate, security.user_certificates)
        else:
            # Digests have one length, and an unknown name costs the same comparison.
            given, expected = (
                hashlib.sha256(text.encode(errors="surrogateescape")).digest()
                for text in (password or "", security.passwords.get(username, ""))
            )
            admitted = hmac.compare_digest(given, expected) and username in security.passwords
        return User(UserRole.User, username) if admitted else None


def _admit(
    security: Security | None, params: ua.ActivateSessionParameters, certificate: bytes | None
) -> None:
    """Checks the certificate that secures the channel, not the one that the client names."""
    if security is None:
        return
    # asyncua opens unsecured channels for discovery, and would allow sessions on them.
    if not certificate:
        raise ServiceError(ua.StatusCodes.BadSecurityPolicyRejected)
    if security.trusted is not None and not _is_among(certificate, security.trusted):
        raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
    token = params.UserIdentityToken
    if isinstance(token, ua.UserNameIdentityToken) and not token.UserName:
        # Without a name it would pass for a login by the channel's certificate.
        raise ServiceError(ua.StatusCodes.BadIdentityTokenInvalid)


async def new_server(security: Security | None) -> Server:
    """A server with the standard address space that admits clients as `security` says."""
    identity = security.identity if security else None
    server = Server(GuardedServer(_Logins(security), partial(_admit, security), identity))
    server.name, server.manufacturer_name = "selfopt simulated DCS", "selfopt"
    server.product_uri, server.application_type = APPLICATION_URI, ua.ApplicationType.Server
    server.allow_remote_admin(False)
    await server.init()
    server.set_identity_tokens((security and security.logins) or [ua.AnonymousIdentityToken])
    if security is None:
        await server.set_application_uri(APPLICATION_URI)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        return server
    await server.set_application_uri(security.identity.application_uri)
    server.set_security_policy([POLICIES[name] for name in dict.fromkeys(security.policies)])
    server.set_certificate_validator(CertificateValidator())  # dates and application URI
    return server


def require_protection(host: str, security: Security | None) -> None:
    """For a server that listens beyond loopback."""
    if security is None or (security.trusted is None and not security.logins):
        raise BadInput(
            f"on {host}, anyone on the network could write to the plant. Give --certificate "
            "with --trust or a login, or accept that with --allow-insecure."
        )
