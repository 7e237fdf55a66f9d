"""A design's saving in words, for the command and the report alike."""

from selfopt.design.result import DesignResult
from selfopt.design.structure.saving import OFTEN, Comparison


def figure(value: float | None) -> str:
    """Three significant digits, without an exponent for sums of money."""
    if value is None:
        return "-"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e12 else f"{rounded:.3g}"


def headline_sentences(result: DesignResult) -> list[str]:
    found, unit = result.headline, f" {result.study.cost_unit}".rstrip()
    main, count = found.against_today, len(result.scored.biased.outcomes)
    sentences = ["There is no scenario in which both the design and today's variables work."]
    if main.saving is not None:
        factor, yearly_unit = result.study.yearly
        yearly = result.yearly_saving
        per_year = "" if yearly is None or factor == 1 else f", or {figure(yearly)} {yearly_unit}"
        used = f"all {count} unseen scenarios"
        if len(main.gains) < count:
            used = f"the {len(main.gains)} of {count} unseen scenarios in which both work"
        sentences = [
            f"The design saves {figure(main.saving)}{unit}{per_year}.",
            f"That is today's mean loss of {figure(main.today.mean)} less the design's "
            f"{figure(main.new.mean)}, with biased sensors, in {used}{_interval(main, unit)}.",
        ]
    if found.design_fails or found.today_fails:
        sentences.append(
            f"The design breaks a limit or finds no steady state in {found.design_fails:.0%} of "
            f"the scenarios, and today's variables in {found.today_fails:.0%}."
        )
    if not found.dependable:
        sentences.append(f"There is no yearly figure for a design that fails in over {OFTEN:.0%}.")
    if (fixed := found.fixed) and fixed.against_today.saving:
        setpoints = ", ".join(f"{name} = {value:.5g}" for name, value in fixed.setpoints.items())
        fails = f", and would fail in {fixed.failed_share:.0%}" if fixed.failed_share else ""
        sentences.append(
            f"With no agent, the best fixed setpoints ({setpoints}) would save "
            f"{figure(fixed.against_today.saving)}{unit}{fails}."
        )
    elif fixed:
        sentences.append("No fixed setpoints were found that do better than today's.")
    if real := found.confirmed:
        sentences.append(
            f"Those figures are a surrogate's. Confirmed on the real model in {real.scenarios} of "
            f"the scenarios, the design loses {figure(real.loss)}{unit} and today's variables "
            f"{figure(real.today_loss)}, where the surrogate says {figure(real.surrogate_loss)} "
            f"and {figure(real.surrogate_today_loss)}."
        )
    if found.loss_error is not None:
        sentences.append(
            f"Without a quarter of the table's runs, the design's loss changes by "
            f"{figure(found.loss_error)}{unit}."
        )
    return sentences


def _interval(comparison: Comparison, unit: str) -> str:
    if comparison.interval is None:
        return ""
    low, high = map(figure, comparison.interval)
    return f" (95 % interval {low} to {high}{unit})"
