"""The client library's exceptions, put as a cause and a remedy."""

import os
import socket

from asyncua import ua

from selfopt.files.quantities import format_duration

TRUST_US = "have the server trust the agent's certificate (see its list of rejected ones)"
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_WAIT_FOR_SESSIONS = "close other clients, or wait for abandoned sessions to time out"
_REMEDIES = {
    "BadSecurityChecksFailed": TRUST_US,
    "BadCertificateUntrusted": TRUST_US,
    "BadCertificateInvalid": TRUST_US,
    "BadCertificateUriInvalid": "make a certificate with an application URI: selfopt certificate",
    "BadCertificateTimeInvalid": "compare the server's clock with the certificate's dates",
    **dict.fromkeys(_LOGIN_REFUSALS, "check the user and the password or certificate in [plant]"),
    "BadTooManySessions": _WAIT_FOR_SESSIONS,
    "BadMaxConnectionsReached": _WAIT_FOR_SESSIONS,
    "BadTcpServerTooBusy": _WAIT_FOR_SESSIONS,
    "BadTooManyOperations": "lower plant.max_nodes_per_request",
}


def status_name(code: int) -> str:
    """Without the low bits, which carry only flags."""
    return str(ua.StatusCode(ua.UInt32(code & 0xFFFF0000)).name)


def refuses_login(error: Exception) -> bool:
    return isinstance(error, ua.UaStatusCodeError) and status_name(error.code) in _LOGIN_REFUSALS


def explain(error: Exception, timeout: float) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        name = status_name(error.code)
        return f"the server answered {name}" + (f"; {_REMEDIES[name]}" if name in _REMEDIES else "")
    if isinstance(error, AssertionError):  # how the library reports this answer
        return "the server refused the secure channel"
    if isinstance(error, TimeoutError):
        return (
            f"no answer within {format_duration(timeout)}; "
            "check the network and the server's load, or raise plant.timeout"
        )
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; check the address and port, and that the server is running"
    if isinstance(error, socket.gaierror):
        return "the host name is unknown; check its spelling, or give the IP address"
    if isinstance(error, ConnectionError):
        return "the connection was lost"
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno)}; check the address and the network"
    return str(error) or type(error).__name__
