"""The web server. Browsers ask for the latest snapshot; nothing is queued for them, so none can delay us."""

import ipaddress
import json
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, request, send_file
from waitress import wasyncore
from waitress.channel import HTTPChannel
from waitress.server import create_server

from hil.errors import InputError
from hil.procedures.watch.metrics import CONTENT_TYPE, metrics_text
from hil.procedures.watch.page_state import page_state, timeline_state
from hil.procedures.watch.snapshot import Snapshot

_HEADERS = {
    # Plotly writes styles, but nothing may be run or fetched from anywhere else.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}
_IDLE_S = 30  # after which a connection is closed
MOST_CONNECTIONS = 100
_LARGEST_BODY_BYTES = 1024  # no request needs one


def plotly_script() -> Path | None:
    """plotly.js as the `plotly` package ships it; None without that package."""
    spec = find_spec("plotly")
    script = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    return script if script and script.is_file() else None


def web_app(latest: Callable[[], Snapshot], host: str, host_names: Sequence[str] = ()) -> Flask:
    """The pages of a server that listens on `host`, and is also known as `host_names`."""
    app = Flask(__name__, static_folder="page")
    on_every_address = _is_address(host) and ipaddress.ip_address(host).is_unspecified
    own_names = {name.lower() for name in (host, "localhost", "127.0.0.1", "::1", *host_names)}
    own_names |= {socket.gethostname().lower()} if on_every_address else set()

    @app.before_request
    def refuse_other_hosts() -> None:
        """Another site could point its own name at this machine, and read the page through a browser here."""
        try:
            name = urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
        except ValueError:
            name = ""
        if name not in own_names and not (on_every_address and _is_address(name)):
            abort(403, "This server does not go by that name. Start it with --host-name NAME to add one.")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.get("/")
    def page() -> Response:
        return app.send_static_file("index.html")

    @app.get("/plotly.js")
    def plotly() -> Response:
        return send_file(plotly_script() or abort(404), "text/javascript")

    # Readers that ask together share one answer, or they would hold up the events.
    working, answers = threading.Lock(), dict[str, tuple[Snapshot, object, bytes]]()

    def shared(name: str, asked: object, make: Callable[[Snapshot], bytes]) -> bytes:
        with working:
            snapshot = latest()
            if name not in answers or answers[name][0] is not snapshot or answers[name][1] != asked:
                answers[name] = snapshot, asked, make(snapshot)
            return answers[name][2]

    @app.get("/state")
    def state() -> Response:
        chosen = request.args.getlist("pmu") if "chosen" in request.args else None
        text = shared("state", chosen, lambda snapshot: json.dumps(page_state(snapshot, chosen)).encode())
        return Response(text, mimetype="application/json")

    @app.get("/timeline/<any(hour, day, month):span>")
    def timeline(span: str) -> Response:
        text = shared("timeline", span, lambda snapshot: json.dumps(timeline_state(snapshot, span)).encode())
        return Response(text, mimetype="application/json")

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(shared("metrics", None, metrics_text), content_type=CONTENT_TYPE)

    return app


class _ReplacingChannel(HTTPChannel):
    """Takes the place of the one that has been still for longest, so stalled readers lock nobody out."""

    def __init__(self, server: Any, *arguments: Any, **options: Any) -> None:
        if len(others := server.active_channels.values()) >= MOST_CONNECTIONS:
            min(others, key=lambda each: each.last_activity).handle_close()
        super().__init__(server, *arguments, **options)


@contextmanager
def serving(app: Flask, host: str, port: int) -> Iterator[str]:
    """Serve in the background, and give the page's URL.

    Raises:
        InputError: The address or the port cannot be had.
    """
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        advice = "give another --port, or 0 for a free one, and check --host"
        raise InputError(f"cannot serve the page on port {port} of {host}: {error}; {advice}") from None
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a request that waits its turn is no news
    channels: dict[int, Any] = {}
    server: Any = create_server(  # of one socket, and so with a trigger
        app,
        map=channels,
        sockets=[listener],
        asyncore_use_poll=True,  # select() fails beside a thousand PMUs' sockets
        channel_timeout=_IDLE_S,
        connection_limit=2 * MOST_CONNECTIONS,  # never reached, since `_ReplacingChannel` makes room
        max_request_body_size=_LARGEST_BODY_BYTES,
    )
    server.channel_class = _ReplacingChannel
    thread = threading.Thread(target=server.run, name="watch page", daemon=True)
    thread.start()
    address, port = listener.getsockname()[:2]
    shown = "localhost" if ipaddress.ip_address(address).is_unspecified else host
    try:
        yield f"http://[{shown}]:{port}/" if ":" in shown else f"http://{shown}:{port}/"
    finally:
        server.task_dispatcher.shutdown()
        server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))
        thread.join(_IDLE_S)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
