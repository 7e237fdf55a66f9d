"""In words: how a design follows prices, and whether a quadratic c pays."""

from selfopt.design.result import DesignResult
from selfopt.design.structure.features import Form
from selfopt.design.structure.refinement import CLEARLY
from selfopt.reports.headline import figure

_LEVELS = {
    None: "prices are not followed",
    "linear-setpoint": "the setpoint is linear in the prices",
    "quadratic-setpoint": "the setpoint is quadratic in the prices",
    "moving-H": "H and the setpoint both move with the prices",
}
# The estimate takes the gains as constant, which flatters it. Between these shares of the loss it
# gives no firm answer.
_SURELY, _HARDLY = 0.5, 2 / 3


def form_name(form: Form, priced: bool) -> str:
    if not priced:
        return "c is quadratic" if form.quadratic else "c is linear"
    return _LEVELS[form.level] + (", and c is quadratic" if form.quadratic else "")


def price_verdict(result: DesignResult) -> str:
    if not (result.study.prices and result.refined):
        return ""
    chosen, blind = result.refined.chosen, result.refined.trials[0]
    return (
        f"The design follows {', '.join(result.study.prices)}{_where(result)}: "
        f"{_LEVELS[chosen.form.level]}. In the ranking scenarios that loses "
        f"{_amount(result, chosen.loss)}, against {figure(blind.loss)} if prices were not followed."
    )


def curvature_verdict(result: DesignResult) -> str:
    if not (result.study.design.quadratic and result.refined):
        return _outlook(result)
    *simpler, tried = result.refined.trials
    linear = next(trial for trial in simpler if trial.form.level == tried.form.level)
    losses = (
        f"In the ranking scenarios{_where(result)} it loses {_amount(result, tried.loss)}, against "
        f"{figure(linear.loss)} for the linear one"
    )
    if tried is result.refined.chosen and tried.gains:
        return (
            f"A quadratic c pays, and is used. {losses}. Its gain lies between "
            f"{tried.gains[0]:.2g} and {tried.gains[1]:.2g}, and the agent reached the same steady "
            "state from every start tried."
        )
    if tried.fault:
        return f"A quadratic c is not safe here, so c stays linear. {losses}, but {tried.fault}."
    return (
        f"A quadratic c does not pay, so c stays linear. {losses}, and it is used only if it "
        f"loses at least {1 - CLEARLY:.0%} less.{_bias_remark(result)}"
    )


def _outlook(result: DesignResult) -> str:
    """For a study that did not ask for one."""
    share, loss = result.quadratic_share, result.scored.biased.mean
    advice = "To try it, set quadratic = true under [design]."
    if remark := _bias_remark(result):
        return f"A quadratic c would not pay.{remark}"
    if share is None or loss is None:
        most = _amount(result, result.scored.perfect.mean)
        return f"A quadratic c may save up to about {most}, the loss with perfect sensors. {advice}"
    if share > _HARDLY:
        return (
            "A quadratic c would probably not pay: products of these measurements say little more "
            "about the optimum than H does."
        )
    return (
        f"A quadratic c {'would probably' if share < _SURELY else 'may'} pay. A rough fit to the "
        f"optima says that it would save about {_amount(result, loss * (1 - share))} of this "
        f"design's loss of {figure(loss)}. {advice}"
    )


def _bias_remark(result: DesignResult) -> str:
    perfect, biased = result.scored.perfect.mean, result.scored.biased.mean
    if perfect is None or not biased or perfect > (1 - CLEARLY) * biased:
        return ""
    return f" The sensors' bias makes up {1 - perfect / biased:.0%} of the loss, whatever c is."


def _where(result: DesignResult) -> str:
    return f" in region {result.regions.members[0].name}" if result.regions else ""


def _amount(result: DesignResult, loss: float | None) -> str:
    return f"{figure(loss)} {result.study.cost_unit}".rstrip()
