"""The webhook, against a receiver on loopback."""

import json
import queue
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from hil.procedures.watch import forwarding
from hil.procedures.watch.events import Announcement
from hil.procedures.watch.forwarding import EventQueue, webhook

EVENTS = [Announcement(number, "A", "step", "fault", "stepped by 5 µs") for number in range(3)]


@pytest.fixture(autouse=True)
def direct_and_impatient(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(forwarding, "_FIRST_PAUSE_S", 0.01)


@contextmanager
def receiver(*statuses, answers=None):
    """Answers with these, and then with 204. It waits for the event `answers`, if there is one."""
    received, statuses = queue.Queue(), list(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["Content-Type"]) == ("/secret", "application/json")
            received.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            assert answers is None or answers.wait(60)
            self.send_response(statuses.pop(0) if statuses else 204)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/secret", received
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("statuses", "posted", "is_lost"),
    [([], [0, 1, 2], False), ([503, 429], [0, 0, 0, 1, 2], False), ([400, 302], [0, 1, 2], True)],
)
def test_events_are_posted_in_order_and_again_unless_they_are_refused(statuses, posted, is_lost):
    with receiver(*statuses) as (url, received), webhook(url) as hook:
        hook.add(EVENTS)
        assert [received.get(timeout=60) for _ in posted] == [EVENTS[at].to_json() for at in posted]
    assert hook.problem == ("Some events have not reached the webhook at 127.0.0.1." if is_lost else None)


def test_a_receiver_that_does_not_answer_delays_nothing_and_fills_no_memory(monkeypatch):
    monkeypatch.setattr(forwarding, "MOST_WAITING", 2)
    with receiver(answers=(answers := threading.Event())) as (url, received), webhook(url) as hook:
        hook.add(EVENTS[:1])
        received.get(timeout=60)
        hook.add(EVENTS)
        assert "have not reached" in hook.problem
        answers.set()
    assert list(received.queue) == [each.to_json() for each in EVENTS[1:]]


def test_a_console_that_fails_is_tried_with_the_next_event():
    def write(number):
        if not number:
            raise OSError(28, "No space left on device")
        written.append(number)

    written = []
    with EventQueue("the console", write) as console:
        console.add(range(3))
    assert written == [1, 2] and "have not reached the console" in console.problem


def test_the_command_posts_its_events(cli, tmp_path):
    (scenario := tmp_path / "one.toml").write_text('duration_s = 1\n[[pmu]]\nstation = "NORTH"')
    with receiver() as (url, received):
        assert cli("watch", scenario, "--port", 0, "--webhook", url).exit_code == 0
    assert [(each["station"], each["kind"]) for each in received.queue] == [("NORTH", "joined")]
