"""New gains for a design and its fallbacks, from a recorded step test."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from selfopt.core.constraints import Constraint
from selfopt.core.design import Combination, Design, Fallback
from selfopt.core.kernel import Mask, free_projection
from selfopt.core.notices import Notice, some
from selfopt.core.provenance import Fit, Predicted, warning_keys
from selfopt.design.tuning.constraints import beside_constraints
from selfopt.design.tuning.gains import (
    GAIN_RANGE,
    TUNING_CODES,
    Tuning,
    check_times,
    checked_gains,
    overshoot_warnings,
)
from selfopt.design.tuning.step_fit import Response, fit_responses
from selfopt.design.tuning.step_record import StepRecord, Unclear
from selfopt.errors import BadInput, SelfoptError
from selfopt.files.quantities import format_duration
from selfopt.history.record import History

# The standard error of a gain, as a share of it: too much to use, and enough for a warning.
_UNUSABLE, _ROUGH = 0.25, 0.1
# A response is 86 % complete after this many lags.
_LEAST_LAGS = 2.0
# As with responses that a study enters: a fallback that was not seen may be slower.
_UNSEEN_SLOWDOWN = 2.0

Tuned = TypeVar("Tuned", Design, Fallback)


class Unsafe(SelfoptError):
    """The record shows that a combination cannot be held."""


@dataclass(frozen=True)
class Retuned:
    design: Design
    responses: list[Response]
    tuning: Tuning
    # For each fallback of the earlier design: "fitted", "slowed" or "removed".
    fallbacks: list[tuple[str, str]]
    warnings: list[str]
    # The inputs whose delay compression hides.
    hidden_delays: list[str]
    # The earlier design's warnings that were about its tuning.
    lapsed: list[Notice]

    def as_dict(self) -> dict[str, Any]:
        """What `selfopt tune --json` prints."""
        described = self.tuning.as_dict()
        loops = {
            name: {
                "gain": response.model.gain,
                "gain_error": response.gain_error,
                "lag_seconds": response.model.lag,
                "delay_seconds": response.model.delay,
                "delay_hidden": name in self.hidden_delays,
                "tail": response.parts
                and {"gain": response.parts[1].gain, "lag_seconds": response.parts[1].lag},
                "kc": self.design.kc[index],
                "ti_seconds": self.design.ti_seconds[index],
            }
            for name, response in zip(self.design.tuned_inputs, self.responses, strict=True)
            for index in [self.design.inputs.index(name)]
        }
        return {
            "loops": loops,
            "cycle_seconds": described["period_seconds"],
            "settling_seconds": described["settling_seconds"],
            "overshoot": described["overshoot"],
            "fallbacks": [{"name": name, "result": result} for name, result in self.fallbacks],
            "warnings": self.warnings,
        }


def retune(
    design: Design,
    history: History,
    columns: Mapping[str, str] | None = None,
    cycle: float | None = None,
    closed_loop_time: float | None = None,
) -> Retuned:
    """The design with gains from the record. H and the setpoints stay as they are."""
    whole, design = design, _without_resting(design, design)
    try:
        record = StepRecord(history, design, columns or {})
        tuner = _Tuner(record, cycle or design.origin.tuning.period_seconds, closed_loop_time)
        responses = tuner.identify(design)
        tuning = tuner.tune(design, responses)
    except Unclear as error:
        raise BadInput(f"{history.source}: {error}.") from None
    except Unsafe as error:
        raise SelfoptError(f"{history.source}: {error}. Do not run this design.") from None
    source = Path(history.source).name
    warnings = [*record.warnings, *tuning.warnings]
    kept_rows = [
        tuner.tune_constraint(whole, design, row, tuning, warnings) for row in whole.constraints
    ]
    fallbacks, outcomes = [], []
    for number, original in enumerate(whole.fallbacks, start=1):
        fallback = _without_resting(original, whole)
        name = f"without {fallback.without}" if fallback.without else f"number {number}"
        try:
            try:
                own, outcome = tuner.tune(fallback, tuner.identify(fallback)), "fitted"
                warnings += [f"Fallback {name}: {text}" for text in own.warnings]
            except Unclear as error:
                own, outcome = tuner.tune(design, responses, _UNSEEN_SLOWDOWN), "slowed"
                warnings.append(f"Fallback {name} gets the design's tuning, slowed: {error}.")
            fallbacks.append(_with_gains(original, own, source, kept_rows))
        except Unsafe as error:
            outcome = "removed"
            warnings.append(f"Fallback {name} is removed: {error}.")
        outcomes.append((name, outcome))
    tuned = _with_gains(whole, tuning, source, kept_rows)
    kept = [notice for notice in design.origin.notices if notice.code not in TUNING_CODES]
    described = tuning.as_dict() | {"file": source, "warnings": warnings}
    provenance = design.provenance | {"tuning": described} | warning_keys(kept)
    tuned = tuned.model_copy(
        update={"fallbacks": fallbacks, "constraints": kept_rows, "provenance": provenance}
    )
    hidden = [text.about[0] for text in tuning.warnings if text.code == "hidden_delay"]
    lapsed = [notice for notice in design.origin.notices if notice.code in TUNING_CODES]
    return Retuned(tuned, responses, tuning, outcomes, warnings, hidden, lapsed)


def _free(combination: Combination) -> Mask:
    return np.isin(combination.inputs, combination.tuned_inputs)


def _without_resting(combination: Tuned, design: Design) -> Tuned:
    """Its c as the other inputs act on it. Those that rest on a limit need not be stepped."""
    if not combination.resting:
        return combination
    free = _free(combination)
    project, terms = free_projection(np.array(design.Juu), free)[free], combination.terms
    changes = {
        "inputs": combination.tuned_inputs,
        "H": (project @ combination.H).tolist(),
        "setpoint": (project @ combination.setpoint).tolist(),
        "terms": terms and terms.model_copy(update={"W": (project @ terms.W).tolist()}),
    }
    return combination.model_copy(update=changes)


def _with_gains(combination: Tuned, tuning: Tuning, source: str, kept: list[Constraint]) -> Tuned:
    kc, ti = beside_constraints(tuning.kc, tuning.ti, _free(combination), kept)
    if varying := Predicted.model_validate(combination.predicted).terms.gains:
        kc = kc / max(varying[1], 1.0)  # the test saw one gain, and the PI must serve the highest
    provenance = combination.provenance | {"tuning": tuning.as_dict() | {"file": source}}
    gains = {"kc": kc.tolist(), "ti_seconds": ti.tolist()}
    return combination.model_copy(update=gains | {"provenance": provenance})


@dataclass(frozen=True)
class _Tuner:
    record: StepRecord
    cycle: float | None
    closed_loop_time: float | None

    def tune_constraint(
        self, whole: Design, design: Design, row: Constraint, tuning: Tuning, warnings: list[str]
    ) -> Constraint:
        """By its answer to the input whose step moves it most, put in place of that input's c."""
        gains = np.array(row.gains)[_free(whole)]
        loop = int(np.abs(gains * self.record.sizes).argmax())
        if not gains[loop]:
            return row
        H = np.pad(design.H, ((0, 0), (0, 1)))
        H[loop] = np.eye(H.shape[1])[-1] / gains[loop]
        changes = {"measurements": [*design.measurements, row.name], "H": H.tolist(), "terms": None}
        probe = design.model_copy(update=changes)
        try:
            own = replace(self, closed_loop_time=None).tune(probe, self.identify(probe))
        except Unsafe as error:
            raise SelfoptError(
                f"With {row.name} taken for c, {error}. Do not run this design."
            ) from None
        except Unclear as error:
            own, loop = tuning, int((tuning.kc / tuning.ti).argmin())
            warnings.append(f"The constraint {row} gets the slowest input's tuning: {error}.")
        gain, lag, delay = own.fits[loop]
        return row.model_copy(
            update={
                "kc": float(own.kc[loop]),
                "ti_seconds": float(own.ti[loop]),
                "response": Fit(gain=gain, lag_seconds=lag, delay_seconds=delay),
            }
        )

    def identify(self, combination: Design | Fallback) -> list[Response]:
        record = self.record
        c, blurs = record.c(combination), record.blur(combination) / record.sizes
        responses = fit_responses(record.u, c, record.period, blurs)
        for name, moves, response in zip(record.inputs, record.u.T, responses, strict=True):
            (gain, lag, delay), error = response.model, response.gain_error
            watched = record.period * (len(moves) - np.argmax(np.abs(moves) > np.ptp(moves) / 5))
            if not error < _UNUSABLE * abs(gain):
                raise Unclear(
                    f"the answer of c to {name} is lost in noise and drift, or has not settled "
                    f"(gain {gain:.2g} ± {error:.2g}). Record larger, longer or more steps, "
                    "with a steady spell before the first"
                    + (", and with compression off" if record.compressed(combination) else "")
                )
            if watched < delay + _LEAST_LAGS * lag:
                raise Unclear(
                    f"the record ends {format_duration(watched)} after the first step in {name}, "
                    "before c has settled. Record for longer"
                )
            if gain < 0:
                raise Unsafe(
                    f"c answers {name} with a gain of {gain:.2g} where the design has 1, so the "
                    "agent would move it the wrong way. Check the columns, the units and the model"
                )
        return responses

    def tune(
        self, combination: Design | Fallback, responses: list[Response], slowdown: float = 1.0
    ) -> Tuning:
        record, fits, warnings = self.record, [], []
        blurs = record.blur(combination) / record.sizes
        if compressed := record.compressed(combination):
            text = (
                f"The record of {some(compressed, 6)} is compressed, which leaves c uncertain by "
                f"about {100 * blurs.max():.0f} % of a step. Record a test with compression off "
                "for a sharper fit."
            )
            warnings.append(Notice("compressed", text, *compressed))
        for name, response, blur in zip(record.inputs, responses, blurs, strict=True):
            fit = response.model
            # The time that c takes to leave the band in which compression shows no change.
            unseen = -fit.lag * float(np.log1p(-min(blur / fit.gain, 0.6)))
            if unseen > max(fit.delay / 2, 2 * record.period):
                fit = fit._replace(delay=fit.delay + unseen / 2)
                text = (
                    f"Compression hides the delay with which c answers {name}. The gains allow "
                    f"for up to {format_duration(fit.delay)}."
                )
                warnings.append(Notice("hidden_delay", text, name))
            if response.unsettled:
                text = (
                    f"c is still creeping after each step in {name}, so its gain may be above the "
                    f"{fit.gain:.2g} seen. Hold each step for longer."
                )
                warnings.append(Notice("slow_tail", text, name))
            if not GAIN_RANGE[0] <= fit.gain <= GAIN_RANGE[1]:
                text = (
                    f"c answers {name} with a gain of {fit.gain:.2g} where the design has 1. Check "
                    "the units and the model: the predicted losses may not hold."
                )
                warnings.append(Notice("step_gain", text, name))
                # A gain that is low by mistake must not make the loop fierce.
                fit = fit._replace(gain=max(fit.gain, 1.0))
            elif response.gain_error > _ROUGH * fit.gain:
                text = (
                    f"The fit for {name} is rough (gain {fit.gain:.2f} ± "
                    f"{response.gain_error:.2f}). Larger or more steps would sharpen it."
                )
                warnings.append(Notice("rough_fit", text, name))
            fits.append(fit)
        # The record says nothing of what happens between its samples.
        slowest = max(fit.lag + fit.delay for fit in fits)
        cycle = max(self.cycle or slowest / 50, record.period)
        tails = [own.parts[1]._replace(lag=own.parts[1].lag / 2) for own in responses if own.parts]
        # A loop whose gain is lower than it is tuned for needs that much longer to settle.
        pace = max(fit.gain / own.model.gain for fit, own in zip(fits, responses, strict=True))
        wanted = max(self.closed_loop_time or 0.0, slowest) * pace**1.5
        seconds = check_times(fits + tails, cycle, wanted)
        steps = np.stack([response.to_steps(seconds) for response in responses], axis=1)
        # In units of each input's step, so that the loops' interactions can be compared.
        scaled = steps * record.sizes / record.sizes[:, None]
        kc, ti, check, passed = checked_gains(
            fits, scaled, float(seconds[0]), self.closed_loop_time, slowdown, together=True
        )
        if not passed:
            raise Unsafe(
                "the loops do not settle together on the recorded responses, however they are "
                "slowed. Check the columns, the units and the model"
            )
        warnings += overshoot_warnings(check, record.inputs)
        measured = tuple(response.model for response in responses)
        return Tuning("record", kc, ti, measured, steps, check, tuple(warnings))
