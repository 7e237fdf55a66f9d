"""What a design from a noisy model, or within a budget, loses on the clean model."""

import shutil

from selfopt.design import load_study
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Solver
from selfopt.design.structure.scoring import SolvedScenarios
from selfopt.design.study.scenarios import generator, sampled

COUNTING = """
import os, pathlib
def log(name):
    with open(pathlib.Path(__file__).with_name(name), "a") as file:
        print(os.getpid(), file=file)
log("loads")
"""
# Each wraps the model `clean`.
FLAWS = {
    "none": "return clean(v)",
    "noise": "return {k: x * (1 + SIZE * luck.uniform(-1, 1)) for k, x in clean(v).items()}",
    "memory": "last.update({k: x + SIZE * (last.get(k, x) - x) for k, x in clean(v).items()})\n"
    "    return dict(last)",
    "rounding": "return {k: round(x, 2) for k, x in clean(v).items()}",
}


def flawed(folder, source, flaw="none", size=0.0, **settings):
    """A copy of a study whose model has the flaw, and logs its calls."""
    shutil.copytree(source, folder, dirs_exist_ok=True)
    with (folder / "plant.py").open("a", encoding="utf-8") as file:
        file.write(
            f"{COUNTING}\nimport random\nclean, last, luck, SIZE = steady_state, {{}}, "
            f"random.Random(5), {size}\ndef steady_state(v):\n    log('calls')\n    {FLAWS[flaw]}\n"
        )
    return with_settings(load_study(folder / "study.toml"), **settings)


def with_settings(study, **settings):
    return study.model_copy(update={"design": study.design.model_copy(update=settings)})


def true_losses(clean, *results, count=100):
    """The mean of each with biased sensors, in scenarios that no design is fitted or scored on."""
    clean = with_settings(clean, seed=1000, max_model_calls=None)
    with Solver(clean) as solver:
        solved = SolvedScenarios.solve(Reference(solver), "", sampled(clean, count, "test"))
        draws = generator(clean, "bias").standard_normal((count, len(clean.quantities)))
        scores = solved.score("", [result.scored.policy for result in results], draws)
    return [score.mean for score in scores]
