"""Opening and closing a secured session. Each has a new client, which remembers nothing."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from selfopt.host.link import LinkError
from selfopt.host.plant_settings import DEPRECATED_POLICY, PlantSettings
from selfopt.runtime.opcua.certificates import application_uri, fingerprint, split_chain, unfitness
from selfopt.runtime.opcua.closing import close_abandoned, close_client
from selfopt.runtime.opcua.failures import TRUST_US, explain, refuses_login
from selfopt.runtime.opcua.internals import PlantClient, abort_client
from selfopt.runtime.opcua.lockout import Login
from selfopt.runtime.opcua.security import Credentials, Identity, load_credentials
from selfopt.runtime.opcua.server import TOO_LARGE
from selfopt.runtime.opcua.trust import Pin, TrustFolder

# Seconds. A server keeps an abandoned session this long, and a PLC has room for only a few.
SESSION_TIMEOUT = 30.0
CHANNEL_LIFETIME = 3600.0

_LOGINS = {
    ua.UserTokenType.Anonymous: "anonymous",
    ua.UserTokenType.UserName: "user name",
    ua.UserTokenType.Certificate: "certificate",
}


@asynccontextmanager
async def open_session(
    settings: PlantSettings, endpoint: str | None = None
) -> AsyncIterator[Client]:
    """A connected client. Faults of the connection inside the block become `LinkError` too."""
    endpoint = endpoint or settings.endpoint
    client = await connect_client(settings, endpoint)
    try:
        yield client
    except (ua.UaError, ConnectionError, TimeoutError) as error:
        raise LinkError(f"{endpoint}: {explain(error, settings.timeout)}") from error
    finally:
        await close_client(client)


async def connect_client(
    settings: PlantSettings, endpoint: str, on_progress: Callable[[], None] = lambda: None
) -> Client:
    """Raises `BadInput` for a fault on this machine, otherwise `LinkError`."""
    task = asyncio.current_task()
    cancellations = task.cancelling() if task else 0
    client = await _connect(settings, endpoint, on_progress)
    # Python 3.11's wait_for loses a cancellation that comes just as the socket opens.
    if task and task.cancelling() > cancellations:
        await close_client(client)
        raise asyncio.CancelledError
    return client


async def _connect(
    settings: PlantSettings, endpoint: str, on_progress: Callable[[], None]
) -> Client:
    credentials = load_credentials(settings, endpoint)
    login = Login(endpoint, settings.username, credentials.password)
    login.require_a_try_left()
    secure = None
    if credentials.application and isinstance(credentials.trust, Pin):
        own, pinned = credentials.application, credentials.trust.certificate
        secure = partial(_secure, settings=settings, own=own, server=pinned)
    offers = await discover(endpoint, settings.timeout, secure, on_progress)
    offer = _choose(offers, settings, endpoint)
    server = credentials.trust and _trusted_certificate(
        offer, credentials.trust, settings, endpoint
    )

    def prepared_client() -> Client:
        on_progress()
        client = _new_client(endpoint, settings.timeout)
        if credentials.application and server:
            _secure(client, settings, credentials.application, server)
        _log_in(client, settings, credentials)
        client.discovered = offer
        return client

    await close_abandoned(endpoint, prepared_client)
    client = prepared_client()
    try:
        await client.connect()
    except BaseException as error:
        abort_client(client)
        if not isinstance(error, Exception):
            raise
        cause = explain(error, settings.timeout)
        if isinstance(error, AssertionError):
            cause += f"; {TRUST_US}"
        elif credentials.application and isinstance(error, TimeoutError | ConnectionError):
            cause += ". Some servers just fall silent when they distrust the agent's certificate"
        elif refuses_login(error):
            cause += f". It offers {describe_offers(offers)}"
            login.refused(f"{endpoint}: {cause}.")
        raise LinkError(f"{endpoint}: {cause}.") from error
    login.accepted()
    return client


async def discover(
    endpoint: str,
    timeout: float,
    secure: Callable[[Client], None] | None = None,
    on_progress: Callable[[], None] = lambda: None,
) -> list[ua.EndpointDescription]:
    """What the server offers. Anyone could forge this answer: it is checked, never trusted.

    Some servers open an unsecured channel only at /discovery, and some never. Those are asked on a
    channel that `secure` sets up.
    """
    ways = [(endpoint, None), (f"{endpoint.rstrip('/')}/discovery", None)]
    causes: list[str] = []
    for url, prepare in [ways[0], *([(endpoint, secure)] if secure else []), ways[1]]:
        on_progress()
        client, greeted = _new_client(url, timeout), False
        try:
            if prepare:
                prepare(client)
            await client.connect_socket()
            await client.send_hello()
            greeted = True
            await client.open_secure_channel()
            offers = await client.get_endpoints() or []
            await client.close_secure_channel()
            client.disconnect_socket()
            return [offer for offer in offers if (offer.EndpointUrl or "").startswith("opc.tcp")]
        except Exception as error:
            causes.append(explain(error, timeout))
            too_large = isinstance(error, ua.UaStatusCodeError) and error.code in TOO_LARGE
            if (too_large or not greeted) and len(causes) == 1:
                raise LinkError(f"{endpoint}: cannot connect: {causes[0]}.") from error
        finally:
            abort_client(client)
    if secure:
        raise LinkError(
            f"{endpoint}: cannot connect: it opens no unsecured channel, and on a secured one: "
            f"{causes[1]}. Check plant.security and the pinned certificate, and {TRUST_US}."
        )
    raise LinkError(
        f"{endpoint}: cannot connect: it opens no unsecured channel, so it does not say what it "
        f"offers ({causes[0]}). Get its certificate as a file from its administrator, and name "
        "that in plant.server_certificate, with a security policy."
    )


def presented_chain(offer: ua.EndpointDescription, endpoint: str) -> list[x509.Certificate]:
    """The server's own certificate, and then those of any issuers that it sends along."""
    try:
        chain = split_chain(offer.ServerCertificate or b"")
        chain[0].public_key()  # it is parsed lazily
    except Exception as error:
        raise LinkError(f"{endpoint}: the server presents no readable certificate.") from error
    return chain


def describe_offers(offers: Sequence[ua.EndpointDescription]) -> str:
    by_logins: dict[str, dict[str, None]] = {}
    for offer in offers:
        by_logins.setdefault(", ".join(_logins(offer)), {})[_security_name(offer)] = None
    described = (
        f"{', '.join(names)} (login: {logins or 'none that selfopt has'})"
        for logins, names in by_logins.items()
    )
    return "; ".join(described) or "no opc.tcp endpoint"


def _new_client(endpoint: str, timeout: float) -> PlantClient:
    # It logs a traceback for each fault that is also raised, and reported, here.
    library_log = logging.getLogger("asyncua.client")
    if library_log.level == logging.NOTSET:
        for name in ("asyncua.client", "asyncua.common.connection", "asyncua.uaprotocol"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    # The watchdog keeps the session alive between slow cycles.
    interval = max(timeout, 2.0)
    client = PlantClient(
        endpoint, timeout=timeout, watchdog_intervall=interval, auto_reconnect=False
    )
    client.session_timeout = round(1000 * max(SESSION_TIMEOUT, 3 * interval))
    client.secure_channel_timeout = round(1000 * CHANNEL_LIFETIME)
    client.name = client.description = "selfopt"
    client.product_uri = "urn:selfopt"
    client.application_uri = "urn:selfopt:agent"
    return client


def _security_name(offer: ua.EndpointDescription) -> str:
    policy = (offer.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
    return "none" if policy == "None" else f"{policy} {offer.SecurityMode.name}"


def _logins(offer: ua.EndpointDescription) -> list[str]:
    offered = {token.TokenType for token in offer.UserIdentityTokens or []}
    return [name for kind, name in _LOGINS.items() if kind in offered]


def _choose(
    offers: Sequence[ua.EndpointDescription], settings: PlantSettings, endpoint: str
) -> ua.EndpointDescription:
    security = settings.security
    if security != "none":
        security += f" {settings.security_mode}"
    login = "anonymous"
    if settings.username or settings.user_certificate:
        login = "user name" if settings.username else "certificate"
    for offer in offers:
        # Some small servers list no login at all, and take anyone.
        if _security_name(offer) == security and (
            login in _logins(offer) or not offer.UserIdentityTokens
        ):
            return offer
    remedy = "Set [plant] to one of these"
    if any(_security_name(offer).split()[0] == DEPRECATED_POLICY for offer in offers):
        remedy += f"; {DEPRECATED_POLICY} is weak, and needs allow_deprecated_security = true"
    raise LinkError(
        f"{endpoint}: the server does not offer security {security} with {login} login. "
        f"It offers {describe_offers(offers)}. {remedy}."
    )


def _trusted_certificate(
    offer: ua.EndpointDescription, trust: Pin | TrustFolder, settings: PlantSettings, endpoint: str
) -> x509.Certificate:
    certificate, *issuers = presented_chain(offer, endpoint)
    if objection := trust.objection(certificate, issuers, urlsplit(endpoint).hostname or ""):
        raise LinkError(
            f"{endpoint}: the server's certificate, with SHA-256 fingerprint "
            f"{fingerprint(certificate)}, {objection}. Ask the server's administrator; to accept "
            f"a new certificate, use: selfopt certificate --server {endpoint} --pin FILE"
        )
    expired, short_key = settings.allow_expired_certificate, settings.security == DEPRECATED_POLICY
    if reason := unfitness(certificate, may_have_expired=expired, may_be_short=short_key):
        remedy = "Have the server's administrator renew it"
        if not unfitness(certificate, may_have_expired=True, may_be_short=short_key):
            remedy += ", or accept the risk with plant.allow_expired_certificate = true"
        raise LinkError(
            f"{endpoint}: the server's certificate, with SHA-256 fingerprint "
            f"{fingerprint(certificate)}, {reason}. {remedy}."
        )
    return certificate


def _secure(
    client: Client, settings: PlantSettings, own: Identity, server: x509.Certificate
) -> None:
    """The channel opens only if the server holds the private key of `server`."""
    policy = getattr(security_policies, f"SecurityPolicy{settings.security}")
    mode = ua.MessageSecurityMode[settings.security_mode]
    client.application_uri = application_uri(own.certificate) or ""
    client.security_policy = policy(
        server, own.certificate, own.key, mode, host_cert_chain=own.issuers
    )
    client.uaclient.set_security(client.security_policy)


def _log_in(client: Client, settings: PlantSettings, credentials: Credentials) -> None:
    if settings.username and credentials.password:
        client.set_user(settings.username)
        client.set_password(credentials.password)
    if credentials.user:
        client.user_certificate = credentials.user.certificate
        client.user_certificate_chain = credentials.user.issuers
        client.user_private_key = credentials.user.key
