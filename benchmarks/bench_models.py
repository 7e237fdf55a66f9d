"""Model calls, processor time and true loss for each route to a design."""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import verdict
from selfopt.design import design, load_study
from selfopt.design.study.model import model_source
from selfopt.design.study.table_plan import plan_runs
from tests.support.true_loss import flawed, true_losses, with_settings

ROOT = Path(__file__).resolve().parents[1]


def from_table(study, folder, runs):
    names, model = [*study.inputs, *study.disturbances], model_source(study).load()
    rows = [
        given | model(given)
        for x in plan_runs(study, runs)
        if (given := dict(zip(names, x, strict=True)))
    ]
    path = folder / f"runs-{runs}.csv"
    np.savetxt(
        path, [[*row.values()] for row in rows], "%.17g", ",", header=",".join(rows[0]), comments=""
    )
    return study.model_copy(update={"model": str(path)})


def compare(title, clean, routes):
    """`routes` gives each study with its targets: the most calls, and the largest true loss."""
    results, seconds = [], []
    for study, *_ in routes.values():
        before = sum(os.times()[:4])
        results.append(design(study))
        seconds.append(sum(os.times()[:4]) - before)
    losses = true_losses(clean, *results)
    print(title)
    for name, result, took, loss in zip(routes, results, seconds, losses, strict=True):
        _, calls, most = routes[name]
        most = most or 1.5 * losses[0]
        line = f"  {name}: {result.model_calls} calls, {took:.1f} s"
        line += f"; loss {result.scored.biased.mean:.3g}"
        if real := result.headline.confirmed:
            line += f" (confirmed {real.loss:.3g} for {real.surrogate_loss:.3g})"
        if error := result.headline.loss_error:
            line += f" ± {error:.2g}"
        met = verdict(result.model_calls <= calls and loss <= most)
        print(
            f"{line}; true loss {loss:.3g} (at most {calls} calls and {most:.3g}: {met})",
            flush=True,
        )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), ROOT / "config/starter"
        starter = load_study(source / "study.toml")
        design(with_settings(starter, scenarios=8))  # loads the search
        routes = {
            "default": (starter, 3000, 0.022),
            "budget of 300": (with_settings(starter, max_model_calls=300), 300, 0.03),
            "budget of 100": (with_settings(starter, max_model_calls=100), 100, np.inf),
            "table of 250": (from_table(starter, folder, 250), np.inf, np.inf),
            "table of 100": (from_table(starter, folder, 100), np.inf, np.inf),
            "noise of 1e-4": (flawed(folder / "a", source, "noise", 1e-4), np.inf, None),
            "memory of 1 %": (flawed(folder / "b", source, "memory", 0.01), np.inf, None),
        }
        compare("The starter", starter, routes)

        source = ROOT / "tests/models/studies/evaporator"
        few = {"scenarios": 40, "fallbacks": "none"}
        clean = flawed(folder / "c", source, **few)
        routes = {
            "default": (clean, np.inf, None),
            "budget of 300": (with_settings(clean, max_model_calls=300), 300, None),
            "noise of 1e-4": (flawed(folder / "d", source, "noise", 1e-4, **few), np.inf, None),
            "memory of 1 %": (flawed(folder / "e", source, "memory", 0.01, **few), np.inf, None),
        }
        compare("The evaporator, with 40 scenarios", clean, routes)

    tep = with_settings(load_study(ROOT / "config/tep/study.toml"), curve_up_to=6)
    tep = tep.model_copy(update={"tuning": type(tep.tuning)()})
    routes = {
        "default": (tep, np.inf, 0.04),
        "budget of 1000": (with_settings(tep, max_model_calls=1000), 1000, 0.04),
    }
    compare("Tennessee Eastman's six, without tuning", tep, routes)


if __name__ == "__main__":
    main()
