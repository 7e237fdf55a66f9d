from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table

if TYPE_CHECKING:
    from selfopt.benefit.summary import Benefit


def benefit(
    journal: Annotated[Path, typer.Argument(help="The journal. Its agent may be running.")],
    as_json: JsonFlag = False,
) -> None:
    """Give the service factor, and the saving that an on-off trial has measured."""
    from selfopt.benefit.summary import HOUR, measure_benefit

    found = measure_benefit(journal)
    for text in found.notices:
        notice(f"notice: {text}")
    if as_json:
        print_json(found.as_dict())
        return
    service = found.service
    hours = sum(service.seconds.values()) / HOUR
    print(f"Service factor: {100 * service.factor:.1f} % of {hours:.4g} h")
    if losses := service.main_losses():
        print_table(["Hours", "Not in control"], [[f"{s / HOUR:.3g}", why] for why, s in losses])
    if found.pairs:
        print_table(
            ["Pair", "Cost, off", "Cost, on", "Difference"],
            [
                [number, off.cost.value, on.cost.value, f"{off.cost.value - on.cost.value:+.3g}"]
                for number, (on, off) in found.pairs.items()
            ],
        )
    print("\n".join(_conclusion(found)))


def _conclusion(found: "Benefit") -> list[str]:
    if (block := found.trial.last) is None:
        return ["No saving was measured: no trial has begun. [trial] in the agent file runs one."]
    ended, used = found.trial.pairs_ended, len(found.pairs)
    lines = [f"Trial: {ended} of {block.pairs} pairs of blocks have ended, and {used} can be used."]
    if found.estimate is None:
        return [
            *lines,
            "The trial is too short to tell. It needs three pairs, and one more for each load.",
        ]
    saving, (low, high) = found.estimate.value, found.estimate.interval()
    cost = found.baseline_cost
    share = f" ({100 * saving / abs(cost):.3g} % of the cost)" if cost else ""
    lines.append(f"Saving, in the unit of the cost tag: {saving:.4g}{share}")
    lines.append(f"90 % interval: {low:.4g} to {high:.4g}")
    if found.verdict != "too_short":
        return [*lines, f"The agent {'saves' if found.verdict == 'saving' else 'LOSES'} money."]
    lines.append("The trial is too short to tell a saving from a loss.")
    if needed := found.pairs_needed:
        lines.append(f"An effect of this size would need about {needed} pairs to show.")
    return lines


def register(app: typer.Typer) -> None:
    app.command()(benefit)
