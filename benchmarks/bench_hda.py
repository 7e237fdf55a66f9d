"""The HDA plant's best subsets of sizes 2 to 10, proven, beside the earlier choice."""

import time
from pathlib import Path

import numpy as np

from benchmarks.measuring import verdict
from selfopt.design import design, load_study
from selfopt.design.search import best_subsets, subset_loss

STUDY = Path(__file__).resolve().parents[1] / "config/hda/study.toml"
TARGET_SECONDS = 60


def main():
    study = load_study(STUDY)
    quick = {"shortlist": 1, "test_scenarios": 2, "fallbacks": "none", "curve_up_to": 2}
    result = design(study.model_copy(update={"design": study.design.model_copy(update=quick)}))
    model, names = result.model, result.model.names
    problem = model.Gy @ np.linalg.inv(np.linalg.cholesky(model.Juu)).T, model.F, model.w
    earlier = subset_loss(*problem, [names.index("Y51"), names.index("Y58")])
    print(f"{len(names) - len(model.constant)} of {len(names)} candidates are not constant")
    print(f"the earlier choice, Y51 and Y58, loses {earlier:.3g} k$/yr")

    total, proven = 0.0, True
    for size in range(2, 11):
        began = time.process_time()
        found = best_subsets(*problem, [size], best=3, excluded=model.constant, time_limit=120)
        seconds = time.process_time() - began
        total, proven = total + seconds, proven and found[0].proven
        print(f"size {size}: {seconds:.3f} s of processor{'' if found[0].proven else ', unproven'}")
        for subset in found:
            listed = ", ".join(names[row] for row in subset.subset)
            print(f"  {subset.loss:.4f} k$/yr, {earlier / subset.loss:.1f} times less: {listed}")
    met = verdict(proven and total < TARGET_SECONDS)
    print(f"best three of each: {total:.2f} s (target all proven in {TARGET_SECONDS} s: {met})")


if __name__ == "__main__":
    main()
