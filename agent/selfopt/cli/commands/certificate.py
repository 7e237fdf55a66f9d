"""selfopt certificate: make the agent's certificate, or look at and pin a server's."""

import re
import socket
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from selfopt.cli.output import JsonFlag, notice, print_json
from selfopt.errors import BadInput, SelfoptError

DEFAULT_DAYS = 5 * 365
_TIMEOUT = 10.0  # seconds


def register(app: typer.Typer) -> None:
    app.command()(certificate)


def certificate(
    folder: Annotated[
        Path | None, typer.Argument(help="Where client.der and client.key go. [default: pki]")
    ] = None,
    uri: Annotated[
        str | None, typer.Option(help="The application URI. [default: urn:HOST:selfopt]")
    ] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(help="A name or address of the agent's machine; may be repeated."),
    ] = None,
    days: Annotated[
        int | None,
        typer.Option(min=1, max=36500, help=f"How long it is valid. [default: {DEFAULT_DAYS}]"),
    ] = None,
    server: Annotated[
        str | None,
        typer.Option(help="Instead, show the certificate of the server at this address."),
    ] = None,
    pin: Annotated[
        Path | None, typer.Option(help="Save the server's certificate here, once confirmed.")
    ] = None,
    fingerprint: Annotated[
        str | None,
        typer.Option(help="Its SHA-256 or SHA-1 fingerprint, from the server's own console."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make the agent's certificate and key, or show and pin a server's. Never overwrites."""
    if server is None:
        if pin or fingerprint:
            raise BadInput("--pin and --fingerprint need --server ENDPOINT.")
        hosts = host or [socket.gethostname()]
        uri = uri or f"urn:{hosts[0]}:selfopt"
        facts = _make(folder or Path("pki"), uri, hosts, days or DEFAULT_DAYS)
    elif folder or uri or host or days:
        raise BadInput("FOLDER, --uri, --host and --days make a certificate; leave out --server.")
    else:
        facts = _inspect(server, pin, fingerprint)
    if as_json:
        print_json(facts)
        return
    for key, value in facts.items():
        text = str(value or "-")
        print(f"{key.replace('_', ' '):<16}{text if text.isprintable() else repr(text)}")


def _make(folder: Path, uri: str, hosts: list[str], days: int) -> dict[str, Any]:
    from selfopt.runtime.opcua.certificates import make_client_certificate, summary

    certificate_path, key_path = folder / "client.der", folder / "client.key"
    made = make_client_certificate(certificate_path, key_path, uri, hosts, days)
    notice(f"Name both files in [plant]. Have the server trust {certificate_path}; keep the key.")
    return {"certificate": str(certificate_path), "private_key": str(key_path), **summary(made)}


def _inspect(server: str, pin: Path | None, expected: str | None) -> dict[str, Any]:
    import asyncio

    from selfopt.host.plant_settings import check_endpoint
    from selfopt.runtime.opcua.certificates import save_certificate, summary, unfitness
    from selfopt.runtime.opcua.session import describe_offers, discover, presented_chain

    try:
        endpoint = check_endpoint(server)
    except ValueError as error:
        raise BadInput(f"--server {error}.") from None
    offers = asyncio.run(discover(endpoint, _TIMEOUT))
    with_certificate = [offer for offer in offers if offer.ServerCertificate]
    if not with_certificate:
        raise SelfoptError(
            f"{endpoint} has no certificate. It offers {describe_offers(offers)}. "
            "Switch security on in the server."
        )
    strongest = max(with_certificate, key=lambda offer: offer.SecurityLevel)
    presented = presented_chain(strongest, endpoint)[0]
    facts = summary(presented)
    if reason := unfitness(presented):
        notice(f"The agent will refuse this certificate: it {reason}.")
        if not unfitness(presented, may_have_expired=True):
            notice("To accept it until it is renewed, set plant.allow_expired_certificate = true.")
    if pin and expected is None:
        expected = _ask_for_fingerprint()
    if expected is not None:
        digits = re.sub(r"[\s:-]", "", expected).upper()
        if not re.fullmatch("[0-9A-F]{40}|[0-9A-F]{64}", digits):
            raise BadInput(
                "A fingerprint has 64 (SHA-256) or 40 (SHA-1) hex digits; give them all."
            )
        if digits not in (facts["sha256"], facts["sha1"]):
            raise SelfoptError(
                f"{endpoint} presents another certificate (SHA-256 {facts['sha256']}, SHA-1 "
                f"{facts['sha1']}). Nothing was saved. Ask the server's administrator."
            )
    if pin:
        save_certificate(presented, pin)
    return {**facts, "offers": describe_offers(offers), "pinned": str(pin) if pin else None}


def _ask_for_fingerprint() -> str:
    if not sys.stdin.isatty():
        raise BadInput("--pin needs --fingerprint: copy it from the server's own console.")
    return str(typer.prompt("The fingerprint that the server's own console shows", err=True))
