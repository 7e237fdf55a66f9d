"""How the search is going, in figures and in words, for the journal and the status page."""

from selfopt.control.laws.isope.fences import Fenced
from selfopt.control.laws.isope.objective import Objective
from selfopt.control.laws.isope.search import Search


def figures(objective: Objective, search: Search, strength: float) -> dict[str, dict[str, float]]:
    found = {
        "excitation": {"": strength * search.excitation * max(search.swing, default=1.0)},
        "converged": {"": float(_converged(search))},
        "upset": {"": float(search.upset is not None)},
    }
    for name, value in (("cost", search.cost), ("search_cost", search.search_cost)):
        if value is not None:
            found[name] = {"": value}
    if search.gradient:
        spans = objective.span.tolist()
        for key, row in (("gradient", search.gradient), ("gradient_error", search.errors[0])):
            found[key] = {
                n: x / span for n, x, span in zip(objective.inputs, row, spans, strict=True)
            }
    return found


def phase(search: Search, fenced: Fenced) -> str:
    if fenced.near:
        return f"keeping clear of guard {fenced.near[0]}"
    if search.violated and search.gradient:
        return f"returning {search.violated[0]} to its limit"
    if search.upset is not None:
        return "waiting for an upset to pass"
    if search.rest:
        return "converged" if _converged(search) else "measuring the settled cost"
    if search.approaching:
        return "moving to the model's optimum"
    return "stepping down the gradient" if search.informed else "learning the gradient"


def _converged(search: Search) -> bool:
    """A search on a surface counts as over only once its cost has been measured."""
    return bool(search.rest and (search.rest.measured or not search.learnt))
