"""Control the simulated plant from an installed agent, in the current folder.

Usage: python check_installed.py [COMMAND...]

The simulator comes from the complete install beside this Python. COMMAND starts the selfopt to be
tried, which is that same install by default.
"""

import json
import re
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

BIN = Path(sys.executable).parent
SELFOPT = sys.argv[1:] or [str(BIN / "selfopt")]
AGENT_FILE = Path("example/agent.toml")
PATIENCE = 60  # s


def selfopt(*arguments: object) -> None:
    subprocess.run([*SELFOPT, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def fetch(address: str, path: str) -> str:
    connection = HTTPConnection(address, timeout=PATIENCE)
    connection.request("GET", path)
    response = connection.getresponse()
    if response.status != 200:
        sys.exit(f"{path} answered {response.status}")
    return response.read().decode()


def watch_a_run() -> None:
    with subprocess.Popen([*SELFOPT, "run", AGENT_FILE], stderr=subprocess.PIPE) as agent:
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


def check_agent(endpoint: str) -> None:
    text = AGENT_FILE.read_text().replace("opc.tcp://127.0.0.1:4840", endpoint)
    AGENT_FILE.write_text(text.replace("127.0.0.1:9464", "127.0.0.1:0"))
    selfopt("certificate")
    selfopt("browse", AGENT_FILE)
    selfopt("check", AGENT_FILE)
    watch_a_run()
    selfopt("export", next(AGENT_FILE.parent.glob("*.db")), "--out", "cycles.csv")


def main() -> None:
    selfopt("init", "example")
    options = ["--port=0", "--speed=1000", "--enable", "--watchdog=60s", "--json"]
    command = [str(BIN / "selfopt-sim"), "serve", "tep", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as simulator:
        try:
            assert simulator.stdout
            check_agent(json.loads(simulator.stdout.readline())["endpoint"])
        finally:
            simulator.terminate()
    print("The installed agent controls the simulated plant and serves its status page.")


if __name__ == "__main__":
    main()
