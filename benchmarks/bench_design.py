"""Design times on Tennessee Eastman, two cores against one, and growth with the scenarios."""

import os
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import peak_megabytes, verdict
from selfopt.design import Resources, assess, load_study
from selfopt.reports.design import write_design

STUDIES = Path(__file__).resolve().parents[1] / "config/tep"
FEW, MANY = 400, 4000


def time_designs():
    with tempfile.TemporaryDirectory() as folder:
        write_design(load_study(STUDIES / "study-paper.toml"), folder)  # compiles the kernels
        for name, target in (("study.toml", 0.04), ("study-no-analysers.toml", 1.1)):
            began, processor = time.perf_counter(), sum(os.times()[:4])
            result = write_design(load_study(STUDIES / name), folder)
            seconds, loss = time.perf_counter() - began, result.scored.biased.mean
            print(
                f"{name}: {seconds:.1f} s, {sum(os.times()[:4]) - processor:.1f} s of processor "
                f"(target under 60 s: {verdict(seconds < 60)}); mean loss {loss:.3f} $/h, "
                f"{result.today.biased.mean / loss:.0f} times less than Ricker's setpoints "
                f"(target at most {target} $/h: {verdict(loss <= target)})"
            )


def time_assessment(count, workers):
    study = load_study(STUDIES / "study.toml")
    settings = study.design.model_copy(update={"scenarios": count})
    began = time.perf_counter()
    found = assess(study.model_copy(update={"design": settings}), resources=Resources(workers))
    return time.perf_counter() - began, found.mean_loss


def main():
    time_designs()
    few, _ = time_assessment(FEW, 1)
    before = peak_megabytes()
    many, loss = time_assessment(MANY, 1)
    print(f"peak memory: {before:.0f} MB up to {FEW} scenarios, {peak_megabytes():.0f} at {MANY}")
    shared, shared_loss = time_assessment(MANY, 2)
    print(
        f"assess, {FEW} scenarios: {few:.1f} s; {MANY}: {many:.1f} s; {many / few:.1f} times as "
        f"long (target at most 12: {verdict(many / few <= 12)})"
    )
    print(
        f"{MANY} scenarios on two workers, with their start: {shared:.1f} s, {many / shared:.2f} "
        f"times as fast as one (target 1.7: {verdict(many / shared >= 1.7)}); "
        f"the same mean loss: {shared_loss == loss}"
    )


if __name__ == "__main__":
    main()
