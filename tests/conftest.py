import os
import tempfile
from pathlib import Path

import pytest

# Two test processes share two cores; small matrices gain nothing from more threads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Many processes are started, and each would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(scope="session", autouse=True)
def _own_cache_folder(tmp_path_factory):
    """Solves cached by an earlier run, or by the user, must not stand in for this one's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        # Matplotlib would list the machine's fonts again for each new cache folder.
        patch.setenv("MPLCONFIGDIR", str(Path(tempfile.gettempdir(), "selfopt-tests-matplotlib")))
        yield
