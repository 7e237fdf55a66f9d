"""Processes on loopback, and asking a real Prometheus among them."""

import json
import subprocess
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlencode


@contextmanager
def process(command, log, **options):
    """Runs until the block ends, with its output in the file `log`."""
    with log.open("ab") as output:
        running = subprocess.Popen(command, stdout=output, stderr=output, **options)
    try:
        yield running
    finally:
        running.terminate()
        try:
            running.wait(30)
        except subprocess.TimeoutExpired:
            running.kill()
            running.wait()


def fetch(port, path):
    """The status and the text; status 0 while nothing listens."""
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionError:
        return 0, ""
    finally:
        connection.close()


def wait_for(condition, seconds=120, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s. {explain()}"
        time.sleep(0.2)
    return result


def query(port, expression, **span):
    """The series that match now or, given start, end and step, over that time."""
    kind = "query_range" if span else "query"
    code, text = fetch(port, f"/api/v1/{kind}?{urlencode({'query': expression, **span})}")
    assert code == 200, f"{expression}: {text}"
    return json.loads(text)["data"]["result"]
