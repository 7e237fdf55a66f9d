"""Choosing how c follows the prices, and whether it is quadratic, on the ranking scenarios."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from selfopt.core.constraints import Limits
from selfopt.core.kernel import Array
from selfopt.core.notices import Notice
from selfopt.design.structure.constrained import ConstrainedModel, constrained_model, law_for
from selfopt.design.structure.features import LEVELS, Form, search_form
from selfopt.design.structure.linearised import Linearised, linearise
from selfopt.design.structure.local_model import LocalModel
from selfopt.design.structure.loop_checks import gain_range, stray_starts
from selfopt.design.structure.ownership import holders, ownership_of
from selfopt.design.structure.scoring import Policy, Score, SolvedScenarios
from selfopt.design.structure.selection import Choice
from selfopt.design.structure.term_fit import TermFit
from selfopt.design.study.scenarios import generator
from selfopt.design.study.table_accuracy import table_accuracy

# A richer c must lose less than this share of what a simpler one does.
CLEARLY = 0.75
# The weights of the points away from the optima, tried in turn. More is safer and less exact.
_WEIGHTS = (1e-4, 1e-3, 1e-2, 1e-1)
# A scenario without a rest is charged this many times the worst loss of the first c tried.
_FAILURE_CHARGE = 10.0


@dataclass(frozen=True)
class Trial:
    """One form of c, fitted for one set of measurements."""

    form: Form
    policy: Policy
    # The mean in the ranking scenarios, with biased sensors. None if it was not scored.
    loss: float | None = None
    # The lowest and highest gain from the inputs to c, if it was checked.
    gains: tuple[float, float] | None = None
    # The check that it failed.
    fault: str = ""

    def as_dict(self) -> dict[str, Any]:
        return {
            "price_level": self.form.level,
            "quadratic": self.form.quadratic,
            "loss": self.loss,
            "gains": self.gains,
            "fault": self.fault,
        }


@dataclass(frozen=True)
class Refined:
    chosen: Trial
    # From the simplest. The first takes no account of prices, and is linear.
    trials: list[Trial]
    # The checks were made on a surrogate, which knows little of the corners.
    on_surrogate: bool = False

    @property
    def slowdown(self) -> float:
        """The PI is tuned for a gain of 1, and must serve the highest."""
        return max(self.chosen.gains[1], 1.0) if self.chosen.gains else 1.0

    @property
    def warnings(self) -> list[Notice]:
        text = (
            "The gain of this c varies, and its checks were made on a surrogate, which may be "
            "wrong far from the optima. Keep the agent file's limits close to the optima, and "
            "watch the agent as advisory first."
        )
        unsure = self.on_surrogate and self.chosen.form.bends
        return [Notice("terms_on_surrogate", text)] * unsure + [
            Notice(
                "unsafe_terms",
                f"{'A quadratic c' if trial.form.quadratic else 'An H that moves with the prices'} "
                f"would lose less, but is not used: {trial.fault}. More measurements, more "
                "scenarios or narrower limits may make it safe.",
            )
            for trial in self.trials
            if trial.fault
        ]

    def as_dict(self) -> dict[str, Any]:
        return self.chosen.as_dict() | {"tried": [trial.as_dict() for trial in self.trials]}


class Refiner:
    """For a study with prices or with design.quadratic. `unseen` solves the ranking scenarios."""

    def __init__(
        self,
        model: LocalModel,
        fitted: SolvedScenarios,
        data: Linearised | None,
        unseen: Callable[[], SolvedScenarios],
    ) -> None:
        self._reference, self._unseen = fitted.reference, unseen
        self._study = study = fitted.reference.study
        # Another method's H is the user's choice, so it stays unless they ask.
        self._levels = LEVELS if model.method == "gsoc" else LEVELS[:-1]
        if not isinstance(model, ConstrainedModel):
            data = data or linearise(
                fitted, ownership_of(self._reference, holders(self._reference), [])
            )
            data = replace(data, B=model.Juu)
            law = law_for(data, model.Juu)
            plain = replace(law, limits=Limits(law.limits.inputs, model.Juu, []))
            model = replace(constrained_model(data), law=model.law or plain)
        self._fit, self._data = TermFit(model), model.data
        self._scores: dict[tuple[tuple[str, ...], Form, float], tuple[Policy, Score]] = {}
        if len(self._data.d) <= 2 * len(study.prices) + 2:
            raise study.fault(
                "design.scenarios",
                f"{len(self._data.d) - 1} usable scenarios are too few to fit c to; draw at least "
                f"{4 * len(study.prices) + 8}",
            )

    def alike(self, shortlist: list[Choice]) -> list[Choice]:
        """Each in the form that suits the first, unchecked, so that they can be ranked."""
        if len(shortlist) == 1:
            return shortlist
        form = self.refine(shortlist[0].policy, checked=False).chosen.form
        return [
            replace(each, policy=self._fit.policy(_bare(each.policy), form, _weights(form)[0]))
            for each in shortlist
        ]

    def priced(self, linear: Policy) -> Policy:
        """With H kept, and a setpoint that follows the prices."""
        return self._fit.policy(_bare(linear), search_form(self._study, len(self._data.d)))

    def refine(self, linear: Policy, checked: bool = True) -> Refined:
        settings, linear = self._study.design, _bare(linear)
        levels = self._levels if self._study.prices else ()
        if asked := settings.price_level:
            levels = LEVELS[1:] if asked == "moving-H" else (asked,)
        trials = [self._trial(linear, Form(level)) for level in (None, *levels)]
        chosen = trials[0]
        if levels:
            chosen = _simplest([trial for trial in trials[1:] if not trial.form.bends])
            if trials[-1].form.bends:
                trials[-1], chosen = self._if_better(
                    linear, trials[-1], chosen, checked, bool(asked)
                )
        if settings.quadratic:
            richer = self._trial(linear, Form(chosen.form.level, quadratic=True))
            richer, chosen = self._if_better(linear, richer, chosen, checked)
            trials.append(richer)
        on_surrogate = self._reference.solver.surrogate or table_accuracy(self._study)
        return Refined(chosen, trials, bool(on_surrogate))

    def fallback(self, linear: Policy, main: Refined) -> Refined:
        """In the main combination's form if that pays and is safe, and else in a simpler one."""
        form, linear = main.chosen.form, _bare(linear)
        if not form.bends:
            return Refined(Trial(form, self._fit.policy(linear, form)), [])
        moving = form.level == "moving-H"
        chosen = self._trial(linear, Form("quadratic-setpoint" if moving else form.level))
        for richer in dict.fromkeys([Form(form.level), form] if moving else [form]):
            chosen = self._if_better(linear, self._trial(linear, richer), chosen, checked=True)[1]
        return Refined(chosen, [])

    def _if_better(
        self, linear: Policy, richer: Trial, simpler: Trial, checked: bool, asked: bool = False
    ) -> tuple[Trial, Trial]:
        """What became of the richer form, and the one to use."""
        failed = None
        for mu in _weights(richer.form):
            trial = self._trial(linear, richer.form, mu)
            if not (asked or _clearly_below(trial, simpler)):
                return failed or trial, simpler
            trial = self._checked(trial) if checked else trial
            if not trial.fault:
                return trial, trial
            failed = failed or trial
        return failed or richer, simpler

    def _trial(self, linear: Policy, form: Form, mu: float | None = None) -> Trial:
        mu = mu or _weights(form)[0]
        if (key := (tuple(linear.names), form, mu)) not in self._scores:
            policy, draws = self._fit.policy(linear, form, mu), self._draws.copy()
            # What a biased constraint costs is the same for every form, and would hide the rest.
            draws[:, [limit.row for limit in self._data.ownership.kept]] = 0.0
            (score,) = self._unseen().score("Comparing forms of c", [policy], draws)
            self._scores[key] = policy, score
        policy, score = self._scores[key]
        losses = [
            outcome.loss if outcome.counts else self._charge
            for outcome, best in zip(score.outcomes, self._unseen().optima, strict=True)
            # A cost past a limit that is left to the plant cannot be compared.
            if best.values is not None and outcome.status != "violates"
        ]
        return Trial(form, policy, float(np.mean(np.array(losses))) if losses else None)

    @cached_property
    def _charge(self) -> float:
        _, first = next(iter(self._scores.values()))
        return _FAILURE_CHARGE * (first.worst or 1.0)

    def _checked(self, trial: Trial) -> Trial:
        unseen = self._linearised
        bias = self._draws[np.arange(len(unseen.d)) % len(self._draws)] * self._reference.errors
        trial = replace(trial, gains=gain_range(trial.policy, unseen, bias))
        assert trial.gains is not None
        if not trial.gains[0] > 0:
            return replace(trial, fault="its gain has the wrong sign in some scenarios")
        strays, tried = stray_starts(trial.policy, unseen, bias, self._fit.box)
        if strays or not tried:
            fault = (
                f"from {strays} of {tried} starts the agent would not reach the same steady state"
            )
            return replace(trial, fault=fault)
        return trial

    @cached_property
    def _linearised(self) -> Linearised:
        return linearise(self._unseen(), self._data.ownership)

    @cached_property
    def _draws(self) -> Array:
        (chance,) = generator(self._study, "checks").spawn(1)
        return chance.standard_normal((len(self._unseen().optima), len(self._reference.values)))


def _bare(policy: Policy) -> Policy:
    return replace(policy, terms=None)


def _weights(form: Form) -> tuple[float, ...]:
    """A quadratic c can turn round away from the optima, so it starts with more weight there."""
    return _WEIGHTS[1:] if form.quadratic else _WEIGHTS


def _clearly_below(trial: Trial, other: Trial) -> bool:
    return trial.loss is not None and (other.loss is None or trial.loss < CLEARLY * other.loss)


def _simplest(trials: list[Trial]) -> Trial:
    return next(x for x in trials if not any(_clearly_below(other, x) for other in trials))
