"""The [plant] table: where the server is, and how to reach it safely."""

import ipaddress
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from selfopt.control.tags import parse_tag
from selfopt.core.notices import Notice
from selfopt.files.quantities import Duration, DurationOrZero, Flag, RelativePath
from selfopt.files.schema import Section, load_toml
from selfopt.host.node_ids import parse_node_id

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
DEPRECATED_POLICY = "Basic256"
DEFAULT_PORT = 4840

_CERTIFICATE_KEYS = (
    "certificate",
    "private_key",
    "private_key_password_file",
    "private_key_password_env",
    "server_certificate",
    "backup_server_certificate",
    "trust_folder",
    "user_certificate",
    "user_private_key",
    "security_mode",
    "allow_expired_certificate",
)
# The first key is of no use without the second.
_COMPANIONS = (
    ("password_file", "username"),
    ("password_env", "username"),
    ("user_certificate", "user_private_key"),
    ("user_private_key", "user_certificate"),
    ("backup_server_certificate", "backup_endpoint"),
)
_ALTERNATIVES = (
    ("password_file", "password_env"),
    ("private_key_password_file", "private_key_password_env"),
    ("username", "user_certificate"),
    ("server_certificate", "trust_folder"),
    ("backup_server_certificate", "trust_folder"),
)


def check_node_id(text: str) -> str:
    """Returns the text unchanged, or raises ValueError with the remedy."""
    parse_node_id(parse_tag(text).node, "")
    return text


def check_endpoint(text: str) -> str:
    """Returns the URL with its port. The messages never repeat it: it may hold a password."""
    if "@" in text:
        raise ValueError(
            "must not hold a user name or password; use username with password_file or password_env"
        )
    try:
        url = urlsplit(text)
        port = DEFAULT_PORT if url.port is None else url.port
        sound = url.scheme == "opc.tcp" and port and (url.hostname or "").encode("idna")
    except ValueError:
        sound = False
    if not sound or not text.isprintable() or " " in url.netloc or text != text.strip():
        raise ValueError('is not an OPC UA address; write it as "opc.tcp://HOST:4840"')
    if url.port is None:
        return url._replace(netloc=f"{url.netloc.removesuffix(':')}:{port}").geturl()
    return text


def is_loopback(endpoint: str) -> bool:
    host = urlsplit(endpoint).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _known_policy(text: object) -> str:
    """Also takes the standard's own spelling, such as Aes128_Sha256_RsaOaep."""
    spelt = re.sub("[-_]", "", text).lower() if isinstance(text, str) else ""
    for policy in ("none", *POLICIES, DEPRECATED_POLICY):
        if spelt == policy.lower():
            return policy
    verdict = "is broken and withdrawn" if spelt == "basic128rsa15" else "is unknown"
    raise ValueError(f'{text!r} {verdict}; choose from {", ".join(POLICIES)} or "none"')


def _variable_name(text: str) -> str:
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", text):
        raise ValueError("should be the name of an environment variable, not the secret itself")
    return text


Endpoint = Annotated[str, AfterValidator(check_endpoint)]
VariableName = Annotated[str, AfterValidator(_variable_name)]
Text = Annotated[str, Field(min_length=1)]


class PlantSettings(Section):
    """Says where each secret is kept and never holds one, so it is safe to print or record."""

    model_config = ConfigDict(hide_input_in_errors=True)

    endpoint: Endpoint
    backup_endpoint: Endpoint | None = None
    namespace: Text
    # Seconds.
    timeout: Annotated[Duration, Field(le=600)] = 4.0
    max_age: DurationOrZero = 0.0
    min_service_level: Annotated[int, Field(strict=True, ge=0, le=255)] = 200
    max_nodes_per_request: Annotated[int, Field(strict=True, ge=1)] | None = None
    accept_local_override: Flag = False
    read: Literal["poll", "subscription"] = "poll"

    security: Annotated[str, BeforeValidator(_known_policy)]
    security_mode: Literal["SignAndEncrypt", "Sign"] = "SignAndEncrypt"
    allow_insecure: Flag = False
    allow_deprecated_security: Flag = False
    allow_expired_certificate: Flag = False
    certificate: RelativePath | None = None
    private_key: RelativePath | None = None
    private_key_password_file: RelativePath | None = None
    private_key_password_env: VariableName | None = None
    server_certificate: RelativePath | None = None
    backup_server_certificate: RelativePath | None = None
    trust_folder: RelativePath | None = None

    username: Text | None = None
    password_file: RelativePath | None = None
    password_env: VariableName | None = None
    user_certificate: RelativePath | None = None
    user_private_key: RelativePath | None = None

    @property
    def endpoints(self) -> tuple[str, ...]:
        """The primary first."""
        return (self.endpoint, self.backup_endpoint) if self.backup_endpoint else (self.endpoint,)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """One for each way in which the file has chosen weaker security."""
        remote = not all(map(is_loopback, self.endpoints))
        risks = {
            'security = "none": anyone on the network can forge values and setpoints': (
                remote and self.security == "none"
            ),
            f"allow_deprecated_security: {DEPRECATED_POLICY} rests on SHA-1, which is broken; "
            "move to a current policy when the server can": self.security == DEPRECATED_POLICY,
            "allow_expired_certificate: the server's certificate is accepted after its end; "
            "have it renewed": self.allow_expired_certificate,
        }
        return tuple(Notice("weak_security", f"plant.{r}") for r, taken in risks.items() if taken)

    def canonical(self, node: str) -> Hashable:
        """Equal for two spellings of one node."""
        return parse_node_id(parse_tag(node).node, self.namespace)

    @model_validator(mode="before")
    @classmethod
    def _refuse_secrets(cls, data: Any) -> Any:
        for key in ("password", "private_key_password"):
            if isinstance(data, dict) and key in data:
                raise ValueError(
                    f"{key}: a secret must not stand in this file; use {key}_file or {key}_env"
                )
        return data

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        faults = [f"{a} needs {b}; add it" for a, b in _COMPANIONS if a in given and b not in given]
        faults += [f"give {a} or {b}, not both" for a, b in _ALTERNATIVES if {a, b} <= given]
        if self.username and not given & {"password_file", "password_env"}:
            faults.append("username needs password_file or password_env; add one")
        if self.backup_endpoint == self.endpoint:
            faults.append("backup_endpoint is the same as endpoint; remove it")
        faults += self._security_faults(given)
        if faults:
            raise ValueError(". ".join(faults))
        return self

    def _security_faults(self, given: set[str]) -> list[str]:
        faults = []
        remote = not all(map(is_loopback, self.endpoints))
        if self.security == "none":
            if remote and not self.allow_insecure:
                faults.append(
                    'security = "none" beyond loopback lets anyone on the network forge values '
                    "and setpoints; choose a policy such as Basic256Sha256, or accept the risk "
                    "with allow_insecure = true"
                )
            if idle := [key for key in _CERTIFICATE_KEYS if key in given]:
                faults.append(f'security = "none" uses no {", ".join(idle)}; choose a policy')
        else:
            if not {"certificate", "private_key"} <= given:
                faults.append(
                    f"{self.security} needs certificate and private_key; "
                    "make them with: selfopt certificate"
                )
            if not given & {"server_certificate", "trust_folder"}:
                faults.append(
                    f"{self.security} needs server_certificate or trust_folder; "
                    "see the server's with: selfopt certificate --server ENDPOINT"
                )
        if self.security == DEPRECATED_POLICY and not self.allow_deprecated_security:
            faults.append(
                f"security: {self.security!r} is broken and withdrawn; choose from "
                f"{', '.join(POLICIES)}, or if the server has none of them, accept the risk "
                "with allow_deprecated_security = true"
            )
        encrypted = self.security != "none" and self.security_mode == "SignAndEncrypt"
        if self.username and remote and not encrypted:
            faults.append(
                "a password goes beyond loopback only on an encrypted channel; "
                "choose a security policy, with SignAndEncrypt"
            )
        return faults


class _FileWithPlant(BaseModel, defer_build=True):
    plant: PlantSettings


def load_plant_settings(path: Path) -> PlantSettings:
    """The [plant] table alone, so the rest of the file may still be unwritten."""
    return load_toml(path, _FileWithPlant).plant
