"""The keys and secrets that [plant] points to. Read at each connect, so they can be renewed."""

import os
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from selfopt.errors import BadInput
from selfopt.files.text import read_text
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.certificates import (
    application_uri,
    is_pem,
    load_certificates,
    read_bytes,
    unfitness,
)
from selfopt.runtime.opcua.trust import Pin, TrustFolder, load_trust_folder


@dataclass(frozen=True, repr=False)
class Identity:
    certificate: x509.Certificate
    issuers: list[x509.Certificate]
    key: PrivateKeyTypes


@dataclass(frozen=True, repr=False)
class Credentials:
    application: Identity | None
    trust: Pin | TrustFolder | None
    user: Identity | None
    password: str | None


def load_credentials(settings: PlantSettings, endpoint: str) -> Credentials:
    """Raises BadInput for whatever is wrong on this machine."""
    application = _load_identity(settings, "certificate", "private_key")
    if application and not application_uri(application.certificate):
        raise BadInput(
            f"plant.certificate: {settings.certificate} has no application URI among its "
            "alternative names, so servers refuse it. Make one with: selfopt certificate"
        )
    return Credentials(
        application=application,
        trust=_load_trust(settings, endpoint),
        user=_load_identity(settings, "user_certificate", "user_private_key"),
        password=_load_secret(settings, "password"),
    )


def certificate_expiries(settings: PlantSettings) -> dict[str, float]:
    """When each configured certificate ends, in seconds since 1970."""
    keys = {
        "client": "certificate",
        "server": "server_certificate",
        "backup_server": "backup_server_certificate",
        "user": "user_certificate",
    }
    return {
        role: load_certificates(path, f"plant.{key}")[0].not_valid_after_utc.timestamp()
        for role, key in keys.items()
        if (path := getattr(settings, key))
    }


def _load_trust(settings: PlantSettings, endpoint: str) -> Pin | TrustFolder | None:
    if settings.trust_folder:
        return load_trust_folder(settings.trust_folder)
    own_pin = endpoint == settings.backup_endpoint and settings.backup_server_certificate
    key = "backup_server_certificate" if own_pin else "server_certificate"
    path: Path | None = getattr(settings, key)
    return Pin(path, load_certificates(path, f"plant.{key}")[0]) if path else None


def _load_identity(settings: PlantSettings, certificate_key: str, key_key: str) -> Identity | None:
    path, key_path = getattr(settings, certificate_key), getattr(settings, key_key)
    if path is None:
        return None
    certificate, *issuers = load_certificates(path, f"plant.{certificate_key}")
    if reason := unfitness(certificate):
        raise BadInput(
            f"plant.{certificate_key}: {path} {reason}. Check this machine's clock, or make a "
            "new one with selfopt certificate and have the server trust it."
        )
    key = _load_key(key_path, f"plant.{key_key}", _load_secret(settings, "private_key_password"))
    if key.public_key() != certificate.public_key():
        raise BadInput(
            f"plant.{key_key}: {key_path} is not the key of {path}. Use a matching pair."
        )
    return Identity(certificate, issuers, key)


def _load_key(path: Path, key: str, password: str | None) -> PrivateKeyTypes:
    raw = read_bytes(path, key)
    load = serialization.load_pem_private_key if is_pem(raw) else serialization.load_der_private_key
    try:
        return load(raw, None)
    except TypeError:
        pass  # it is encrypted
    except (ValueError, UnsupportedAlgorithm):
        raise BadInput(f"{key}: {path} is not a private key in PEM or DER form.") from None
    try:
        return load(raw, password.encode() if password else None)
    except (TypeError, ValueError, UnsupportedAlgorithm):
        raise BadInput(
            f"{key}: {path} is encrypted, and its password is missing or wrong. "
            "Give it by private_key_password_file or private_key_password_env."
        ) from None


def _load_secret(settings: PlantSettings, name: str) -> str | None:
    if path := getattr(settings, f"{name}_file"):
        try:
            secret = read_text(path, max_bytes=10_000).rstrip("\n")
        except BadInput as error:
            raise BadInput(f"plant.{name}_file: {error}") from None
        if not secret or "\n" in secret:
            raise BadInput(f"plant.{name}_file: {path} should hold the secret alone, on one line.")
        return secret
    if variable := getattr(settings, f"{name}_env"):
        if not os.environ.get(variable):
            # Text that does not look like a variable's name may be the secret, misplaced.
            shown = variable if variable.isupper() else "that it names"
            raise BadInput(
                f"plant.{name}_env: the environment variable {shown} is not set. Set it."
            )
        return os.environ[variable]
    return None
