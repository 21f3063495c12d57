"""The console and the webhook. Each has a thread of its own, so that a slow reader delays nothing."""

import json
import threading
from collections import deque
from collections.abc import Callable, Iterable
from http.client import HTTPException
from typing import Any, Generic, Self, TypeVar
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from hil.errors import InputError
from hil.procedures.watch.events import Announcement

MOST_WAITING = 10_000
_PATIENCE_S = 5.0  # with one answer, and at the end with all that waits
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 30.0
_TRY_LATER = (408, 429)  # besides the server's own errors

Item = TypeVar("Item")


class EventQueue(Generic[Item]):
    """Hands items to `send` in order. If too many wait, the oldest are dropped.

    `send` raises OSError to fail. With `retries`, the item is then tried again after ever longer pauses.
    """

    def __init__(self, name: str, send: Callable[[Item], None], *, retries: bool = False) -> None:
        self._name, self._send, self._retries = name, send, retries
        self._waiting = deque[Item](maxlen=MOST_WAITING)
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._failure: str | None = None
        self._has_dropped = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing.set()
            self._changed.notify()
        self._thread.join(_PATIENCE_S)
        self._has_dropped |= self._thread.is_alive()

    @property
    def problem(self) -> str | None:
        if self._failure:
            return f"Events cannot be sent to {self._name}: {self._failure}."
        return f"Some events have not reached {self._name}." if self._has_dropped else None

    def add(self, items: Iterable[Item]) -> None:
        with self._changed:
            for item in items:
                self._has_dropped |= len(self._waiting) == MOST_WAITING
                self._waiting.append(item)
                self._changed.notify()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing.is_set())
                if not self._waiting:
                    return
                item = self._waiting.popleft()
            pause_s = _FIRST_PAUSE_S
            while not self._is_done_with(item):
                if self._closing.is_set():
                    return
                self._closing.wait(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _is_done_with(self, item: Item) -> bool:
        try:
            self._send(item)
        except (OSError, HTTPException) as error:
            self._failure = str(getattr(error, "strerror", None) or getattr(error, "reason", None) or error)
            is_refused = isinstance(error, HTTPError) and error.code < 500 and error.code not in _TRY_LATER
            is_lost = is_refused or not self._retries
            self._has_dropped |= is_lost
            return is_lost
        self._failure = None
        return True


class _NoRedirects(HTTPRedirectHandler):
    """A redirected POST would arrive as a GET, without its event."""

    def redirect_request(self, *_: Any) -> None:
        return None


def webhook(url: str) -> EventQueue[Announcement]:
    """Posts each event as JSON. Messages name only the host, since the rest of such a URL is a secret.

    Raises:
        InputError: It is no URL that can be posted to.
    """
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        is_usable &= url.isascii() and url.isprintable() and " " not in url and "@" not in parts.netloc
    except ValueError:
        is_usable = False
    if not is_usable:
        raise InputError("--webhook takes a URL such as https://HOST/PATH, without spaces or a user's name")
    opener = build_opener(_NoRedirects)

    def post(event: Announcement) -> None:
        body = json.dumps(event.to_json()).encode()
        try:
            opener.open(Request(url, body, {"Content-Type": "application/json"}), timeout=_PATIENCE_S).close()
        except HTTPError as refusal:
            refusal.close()
            raise

    return EventQueue(f"the webhook at {parts.hostname}", post, retries=True)
