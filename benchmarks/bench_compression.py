"""What survives a historian's compression, on ten seeds that the reader was not tuned on."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import verdict
from tests.data_studies.test_compressed_records import WAYS, recovered_operation, recovered_step

SEEDS = range(300, 310)
NAMES = {"hold": "deadband", "linear": "swinging door"}


def main() -> None:
    print(
        "The worst error of ten seeds. Every step test also has a warning that names compression."
    )
    with tempfile.TemporaryDirectory() as folder:
        for way in WAYS:
            for sigmas in range(1, 7):
                (share, loss, _), (gain, lag) = (
                    np.abs([trial(Path(folder), way, sigmas, seed) for seed in SEEDS]).max(axis=0)
                    for trial in (recovered_operation, recovered_step)
                )
                print(
                    f"{NAMES[way]:13} {sigmas} σ: share of time {share:.3f} and loss {loss:.1%}, "
                    f"within 0.05 and 15 %: {verdict(share < 0.05 and loss < 0.15)}; "
                    f"gain {gain:.0%} and lag {lag:.0%}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
