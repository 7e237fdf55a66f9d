"""Sparing a user's account: a site locks it after a few wrong passwords, for every client."""

import hashlib
import time
from typing import NamedTuple

from selfopt.host.link import LinkError

# Seconds to wait after each refusal. The first may come from a server that is still starting, and
# so may the second if the password has worked before.
SHORT_PAUSE, PAUSE_IF_IT_WORKED, PAUSE = 5.0, 60.0, 15 * 60.0


class _Refusals(NamedTuple):
    tries: int
    last: float
    message: str


_refused: dict[bytes, _Refusals] = {}
_has_worked: set[bytes] = set()


class Login:
    """One password for one user at one server. Another password starts afresh."""

    def __init__(self, endpoint: str, user: str | None, password: str | None) -> None:
        self._has_password = password is not None
        self._key = hashlib.sha256(ascii((endpoint, user, password)).encode()).digest()

    def require_a_try_left(self) -> None:
        past = _refused.get(self._key)
        if past is None:
            return
        pauses = [SHORT_PAUSE, *[PAUSE_IF_IT_WORKED] * (self._key in _has_worked)]
        pause = pauses[past.tries - 1] if past.tries <= len(pauses) else PAUSE
        if time.monotonic() - past.last >= pause:
            return
        if past.tries == 1:
            raise LinkError(past.message)
        raise LinkError(
            f"{past.message} So as not to lock the account, this password is tried again only "
            f"after {pause / 60:g} min; a new one in the password file is tried at once."
        )

    def refused(self, message: str) -> None:
        if self._has_password:
            past = _refused.get(self._key)
            _refused[self._key] = _Refusals(
                past.tries + 1 if past else 1, time.monotonic(), message
            )

    def accepted(self) -> None:
        _refused.pop(self._key, None)
        _has_worked.add(self._key)
