"""Step 3: PI gains for each combination, confirmed with the loops closed."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from selfopt.core.kernel import Array, controlled_variables, pi_move
from selfopt.core.notices import Notice
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.scoring import Policy
from selfopt.design.tuning.dynamics import DynamicModel, Stepper, Wrapper
from selfopt.design.tuning.simc import FirstOrder, fit_first_order, simc_gains
from selfopt.models.outputs import NoSteadyState

CAUTIOUS_KC, CAUTIOUS_TI = 0.2, 7200.0
# What the loops must do after a step in each setpoint of c, in units of that step.
_SETTLED, _OVERSHOOT = 0.05, 0.3
# They must also settle if the plant's gain is this many times the model's.
_GAIN_MARGIN = 2.0
_SLOWDOWNS = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)
_LONGEST_CHECK = 5000  # samples
# How far a fitted gain may be from the 1 that H Gy = I promises.
GAIN_RANGE = (0.6, 1.6)
# Of the warnings that lapse once a design is tuned anew.
TUNING_CODES = ("cautious_gains", "step_gain", "unsettled", "overshoot", "margin")


@dataclass(frozen=True)
class LoopCheck:
    """How c followed a step in its setpoint, as a share of the step: samples × loops."""

    period: float
    c: Array

    @property
    def overshoot(self) -> float:
        return max(float(self.c.max()) - 1.0, 0.0)

    @property
    def settling_seconds(self) -> float | None:
        outside = np.flatnonzero(~(np.abs(self.c - 1.0) < _SETTLED).all(axis=1))
        samples = int(outside[-1]) + 1 if len(outside) else 0
        return (samples + 1) * self.period if samples < 0.8 * len(self.c) else None


@dataclass(frozen=True)
class Tuning:
    source: Literal["dynamics", "responses", "record", "cautious"]
    kc: Array
    ti: Array  # seconds
    fits: tuple[FirstOrder, ...] = ()
    # Samples × c × inputs, after a unit step in each input.
    responses: Array | None = None
    check: LoopCheck | None = None
    warnings: tuple[Notice, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        fits = [{"gain": f.gain, "lag_seconds": f.lag, "delay_seconds": f.delay} for f in self.fits]
        described: dict[str, Any] = {"source": self.source, "fits": fits}
        if self.check:
            described["period_seconds"] = self.check.period
            described["settling_seconds"] = self.check.settling_seconds
            described["overshoot"] = self.check.overshoot
        return described


def tune(reference: Reference, policies: list[Policy], wrap: Wrapper | None = None) -> list[Tuning]:
    """For the design, which comes first, and then for each of its fallbacks."""
    settings = reference.study.tuning
    if settings.dynamics and settings.horizon:
        names = list(dict.fromkeys(name for policy in policies for name in policy.names))
        model = DynamicModel(reference, settings.dynamics, settings.horizon, names, wrap)
        return _from_dynamics(reference, model, policies)
    if settings.responses:
        # The responses were entered for the design's c. A fallback's may be slower.
        slowdowns = [1.0] + [2.0] * (len(policies) - 1)
        tunings = {factor: _from_responses(reference, factor) for factor in set(slowdowns)}
        return [tunings[factor] for factor in slowdowns]
    warning = Notice(
        "cautious_gains",
        f"The study gives no dynamics, so the gains are a cautious guess (kc = {CAUTIOUS_KC}, "
        f"ti = {CAUTIOUS_TI / 3600:g} h) for a plant that settles within a few hours. Add a "
        "[tuning] table, or run `selfopt tune` on a step test, before the agent goes active.",
    )
    ones = np.ones(len(reference.free))
    return [Tuning("cautious", CAUTIOUS_KC * ones, CAUTIOUS_TI * ones, warnings=(warning,))] * len(
        policies
    )


def check_responses(reference: Reference) -> None:
    responses = reference.study.tuning.responses
    if responses and (missing := [n for n in reference.free_names if n not in responses]):
        raise reference.study.fault(
            "tuning.responses", f"add {missing[0]}: every free input needs its lag and delay"
        )


def check_times(fits: list[FirstOrder], cycle: float | None, wanted: float | None) -> Array:
    """The samples of a step response for `checked_gains`. The first is the cycle that it checks."""
    slowest = max(fit.lag + fit.delay for fit in fits)
    # A much quicker cycle would use up the check's samples before the loops had settled.
    period = max(cycle or slowest / 50, max(slowest, wanted or 0.0) / 200) or 1.0
    return period * np.arange(1.0, max(round(8 * slowest / period), 10) + 1)


def _from_responses(reference: Reference, slowdown: float) -> Tuning:
    settings = reference.study.tuning
    entered = [settings.responses[name] for name in reference.free_names]
    fits = [FirstOrder(entry.gain, entry.lag, entry.delay) for entry in entered]
    seconds = check_times(fits, settings.period, settings.closed_loop_time)
    period = float(seconds[0])
    responses = np.array([fit.step_response(seconds) for fit in fits]).T[:, :, None] * np.eye(
        len(fits)
    )
    kc, ti, check, passed = checked_gains(
        fits, responses, period, settings.closed_loop_time, slowdown
    )
    warnings = () if passed else (_UNSETTLED,)
    return Tuning("responses", kc, ti, tuple(fits), responses, check, warnings)


_UNSETTLED = Notice(
    "unsettled",
    "The loops did not settle in the closed-loop check. Do not run this tuning: check the "
    "dynamics, lengthen tuning.horizon or tuning.closed_loop_time, or choose other measurements.",
)


_NO_MARGIN = Notice(
    "margin",
    "The loops settle on the dynamic model, but even the slowest gains failed the check on its "
    "step responses, so they may not settle if the plant differs from the model. Lengthen "
    "tuning.horizon, or choose other measurements.",
)


def overshoot_warnings(check: LoopCheck, inputs: list[str]) -> list[Notice]:
    """For a check in which every setpoint of c was stepped at once."""
    if check.overshoot <= _OVERSHOOT or check.settling_seconds is None:
        return []
    worst = inputs[int(check.c.max(axis=0).argmax())]
    text = (
        f"With all loops closed and stepped together, the c of {worst} overshoots by "
        f"{100 * check.overshoot:.0f} %, where the aim is under {100 * _OVERSHOOT:.0f} %. It does "
        "settle. A longer closed-loop time gives gentler gains."
    )
    return [Notice("overshoot", text, worst)]


def _from_dynamics(
    reference: Reference, model: DynamicModel, policies: list[Policy]
) -> list[Tuning]:
    steps, progress = model.steps, reference.solver.progress
    moves = [np.zeros(len(steps)), *np.diag(steps)]
    records = []
    for move in moves:
        records.append(model.record(move))
        progress("Making step tests", len(records), len(moves))
    # Less the run without a step, so that a start slightly off the steady state does no harm.
    dy = np.stack([record - records[0] for record in records[1:]], axis=2)
    seconds = model.period * np.arange(1, model.samples + 1)
    tunings = []
    for policy in policies:
        H = np.zeros((len(steps), len(model.names)))
        H[:, [model.names.index(name) for name in policy.names]] = policy.H
        responses = H @ dy / steps
        fits = [fit_first_order(seconds, responses[:, i, i]) for i in range(len(steps))]
        warnings = []
        for index, (name, fit) in enumerate(zip(reference.free_names, fits, strict=True)):
            if not GAIN_RANGE[0] <= fit.gain <= GAIN_RANGE[1]:
                text = (
                    f"In the step test of {name}, c has a gain of {fit.gain:.2g} where the steady "
                    "model gives 1. Lengthen tuning.horizon, or check that the two models agree."
                )
                warnings.append(Notice("step_gain", text, name))
                fits[index] = fit._replace(gain=max(fit.gain, 1.0))
        # In units of each input's step, so that the loops' interactions can be compared.
        scaled = responses * steps / steps[:, None]
        wanted = reference.study.tuning.closed_loop_time
        kc, ti, linear, passed = checked_gains(fits, scaled, model.period, wanted)
        check = _close_on_model(model, H, kc, ti, len(linear.c), records[0] @ H.T)
        if check.settling_seconds is None:
            warnings.append(_UNSETTLED)
        elif not passed:
            warnings.append(_NO_MARGIN)
        warnings += overshoot_warnings(check, reference.free_names)
        tunings.append(Tuning("dynamics", kc, ti, tuple(fits), responses, check, tuple(warnings)))
        progress("Closing the loops", len(tunings), len(policies))
    return tunings


def checked_gains(
    fits: list[FirstOrder],
    responses: Array,
    period: float,
    wanted: float | None,
    first: float = 1,
    together: bool = False,
) -> tuple[Array, Array, LoopCheck, bool]:
    """SIMC, slowed until the loops together pass on the step responses; and whether they did.

    Each setpoint is stepped alone. With `together` the check that is returned steps them all at
    once, and the gains are slowed for that too, if slowing helps.
    """
    # Sampling adds half a period of delay, and hides any lag shorter than a period.
    seen = [FirstOrder(f.gain, max(f.lag, period), f.delay + period / 2) for f in fits]
    # By default no faster than the plant on its own: the optimum moves slowly, and noise costs.
    times = np.array([max(wanted or max(fit.lag, 4 * period), fit.delay) for fit in seen])
    impulse = np.diff(responses, axis=0, prepend=0.0)
    # A loop is tuned for a gain of 1 if it has far less, and then takes that much longer.
    shares = np.diagonal(responses[-1]) / [fit.gain for fit in fits]
    longer = np.where((shares > 0) & (shares < GAIN_RANGE[0]), 1 / np.maximum(shares, 0.01), 1.0)
    quickest = None
    for slowdown in _SLOWDOWNS:
        slowed = first * slowdown * times
        kc, ti = np.array([simc_gains(fit, time) for fit, time in zip(seen, slowed, strict=True)]).T
        span = 8 * float(np.max((slowed + [fit.delay for fit in seen]) * longer))
        samples = min(max(round(span / period), len(responses)), _LONGEST_CHECK)
        c = _close_on_responses(impulse, kc, ti, period, samples)
        # Each loop's own response, with the others' errors counted against it.
        own = np.einsum("kii->ki", c)
        check = LoopCheck(period, own)
        error = np.abs(c - np.eye(len(kc)))
        if check.overshoot <= _OVERSHOOT and error[-samples // 5 :].max() < _SETTLED:
            pressed = _close_on_responses(_GAIN_MARGIN * impulse, kc, ti, period, samples)
            if np.abs(pressed - np.eye(len(kc)))[-samples // 5 :].max() < 4 * _SETTLED:
                check = LoopCheck(period, c.sum(axis=2)) if together else check
                if not together or (check.settling_seconds and check.overshoot <= _OVERSHOOT):
                    return kc, ti, check, True
                if check.settling_seconds:
                    quickest = quickest or (kc, ti, check, True)
    return quickest or (kc, ti, check, False)


def _close_on_responses(impulse: Array, kc: Array, ti: Array, period: float, samples: int) -> Array:
    """The agent's PI law on a linear plant: samples × c × the setpoint that was stepped."""
    length, count, _ = impulse.shape
    history = np.hstack(list(impulse[::-1]))
    u = np.zeros((samples + length, count, count))
    c = np.zeros((samples + 1, count, count))
    before = -np.eye(count)  # no proportional kick, as in the agent
    for k in range(samples):
        error = c[k] - np.eye(count)
        move = pi_move(kc[:, None], ti[:, None], error, error - before, period)
        u[k + length] = np.clip(u[k + length - 1] + move, -1e6, 1e6)
        c[k + 1] = history @ u[k + 1 : k + length + 1].reshape(-1, count)
        before = error
    return c[1:]


def _close_on_model(
    model: DynamicModel, H: Array, kc: Array, ti: Array, samples: int, undisturbed: Array
) -> LoopCheck:
    """The same law on the dynamic model itself, with every setpoint stepped at once."""
    c = np.zeros((samples, len(kc)))
    move, error = np.zeros(len(kc)), -model.steps
    before = error
    try:
        stepper: Stepper = model.start()
        for k in range(samples):
            move = np.clip(move + pi_move(kc, ti, error, error - before, model.period), *model.room)
            change = controlled_variables(
                H, stepper(move), undisturbed[min(k, len(undisturbed) - 1)]
            )
            before, error, c[k] = error, change - model.steps, change / model.steps
    except NoSteadyState:
        c[-1] = 0.0  # a plant that trips has not settled
    return LoopCheck(model.period, c)
