"""Running a container's command as a plain process, with its paths and addresses made local."""

import json
import os
import re
import sys
from pathlib import Path

from tests.support.commands import ROOT

DEPLOY = ROOT / "deploy"
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def dockerfile(instruction):
    """The arguments of the last such instruction."""
    return re.findall(rf"^{instruction} (.*)", (DEPLOY / "Dockerfile").read_text(), re.M)[-1]


IMAGE_COMMAND = json.loads(dockerfile("CMD"))


def localise(text, replacements):
    """In one pass and longest first, so that no replacement is itself replaced."""
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(pattern, lambda found: str(replacements[found[0]]), text)
