"""Run every benchmark, or those named: python -m benchmarks [NAME ...]"""

import subprocess
import sys
from pathlib import Path


def main() -> int:
    known = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
    )
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark named {', '.join(unknown)}: choose from {', '.join(known)}")
    failed = []
    for name in sys.argv[1:] or known:
        print(f"\n== {name} ==", flush=True)
        # A process each, so that one's memory and imports do not count against the next.
        if subprocess.run([sys.executable, "-m", f"benchmarks.bench_{name}"]).returncode:
            failed.append(name)
    if failed:
        print(f"\ndid not finish: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
