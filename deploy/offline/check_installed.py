"""Run the example of the selfopt beside this Python, in the current folder, and read its page."""

import json
import re
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

BIN = Path(sys.executable).parent
PATIENCE = 60  # s


def fetch(address: str, path: str) -> str:
    connection = HTTPConnection(address, timeout=PATIENCE)
    connection.request("GET", path)
    response = connection.getresponse()
    if response.status != 200:
        sys.exit(f"{path} answered {response.status}")
    return response.read().decode()


def check_agent(endpoint: str) -> None:
    file = Path("example/agent.toml")
    text = file.read_text().replace("opc.tcp://127.0.0.1:4840", endpoint)
    file.write_text(text.replace("127.0.0.1:9464", "127.0.0.1:0"))
    with subprocess.Popen([BIN / "selfopt", "run", file], stderr=subprocess.PIPE) as agent:
        try:
            assert agent.stderr
            line = agent.stderr.readline().decode()
            if not (found := re.search(r"http://(\S+)", line)):
                sys.exit(f"the agent did not start: {line}")
            deadline = time.monotonic() + PATIENCE
            while "bringing c to zero</td>" not in fetch(found[1], "/"):
                if time.monotonic() > deadline:
                    sys.exit("the status page shows no move")
                time.sleep(0.5)
            for path in ("/page.css", "/page.js", "/metrics", "/healthz"):
                fetch(found[1], path)
        finally:
            agent.terminate()


def main() -> None:
    subprocess.run([BIN / "selfopt", "init", "example"], check=True)
    options = ["--port=0", "--speed=1000", "--enable", "--watchdog=60s", "--json"]
    command = [str(BIN / "selfopt-sim"), "serve", "tep", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as simulator:
        try:
            assert simulator.stdout
            check_agent(json.loads(simulator.stdout.readline())["endpoint"])
        finally:
            simulator.terminate()
    print("The offline install controls its simulated plant and serves its status page.")


if __name__ == "__main__":
    main()
