"""What a design from a noisy model, or within a budget, loses on the clean model."""

from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Solver
from selfopt.design.structure.scoring import SolvedScenarios
from selfopt.design.study.scenarios import generator, sampled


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
