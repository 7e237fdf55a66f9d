"""The control laws. To add one, give it an entry in `LAWS` and, if it has settings, a table.

Its name also goes among the choices of `control.method`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import model_validator

from selfopt.control.law import Law
from selfopt.control.laws.constrained import Constrained
from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.control.laws.regions import Regional
from selfopt.control.laws.soc import SelfOptimizing
from selfopt.control.settings import StepSettings
from selfopt.core.constraints import Constraint
from selfopt.core.design import Design, SwitchedLimit
from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.models.function import load_function

# A law, and warnings for the user.
Built = tuple[Law[Any], tuple[str, ...]]


class LawSettings(StepSettings):
    """The step's tables, and those of the laws. A law's table has the name of its method."""

    isope: IsopeSettings | None = None

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        method, design = self.control.method, self.control.design
        if LAWS[method].needs_design and design is None:
            raise ValueError(f'control.design: is missing; method "{method}" needs a design.json')
        for table in LAWS.keys() & type(self).model_fields:
            if table == method and getattr(self, table) is None:
                raise ValueError(f'{table}: is missing; method "{method}" needs this table')
            if table != method and getattr(self, table) is not None:
                raise ValueError(f'{table}: has no effect unless control.method is "{table}"')
        if design is not None and not LAWS[method].needs_design:
            raise ValueError(f'control.design: has no effect with method "{method}"; remove it')
        for name, tag in self.setpoints.items():
            if tag.least_move and method == "isope":
                raise ValueError(
                    f"setpoints.{name}.least_move: ISOPE moves to planned values, and would swing "
                    "about one that it may not reach; remove it"
                )
        return self


class LawKind(NamedTuple):
    title: str
    needs_design: bool
    # Given the settings, the design and the agent file's folder.
    build: Callable[[LawSettings, Design | None, Path], Built]


def _soc(strategy: LawSettings, design: Design | None, folder: Path) -> Built:
    assert design is not None
    source, warnings = f"the design in {strategy.control.design}", list[str]()
    design = _with_seen_constraints(design, strategy, warnings)
    for table, needed, given in (
        ("setpoints", design.all_inputs, strategy.setpoints),
        ("measurements", design.all_measurements, strategy.measurements),
    ):
        if absent := [name for name in needed if name not in given]:
            raise BadInput(
                f"{table}: {source} needs {', '.join(absent)}. Add a [{table}.NAME] table for "
                f"each, or correct the name ({suggestion(absent[0], given)})"
            )
    guarded = {name for guard in strategy.guards.values() for name in guard.setpoints}
    if spare := [name for name in strategy.setpoints if name not in {*design.all_inputs, *guarded}]:
        raise BadInput(f"setpoints.{spare[0]}: neither {source} nor a guard moves it; remove it")

    design = _with_usable_fallbacks(design, strategy, "", warnings)
    if not design.regions:
        kind = Constrained if design.keeps_limits else SelfOptimizing
        return kind(design, strategy.switch_back_after), tuple(warnings)

    regions = list(design.regions)
    for index, region in enumerate(regions):
        if region.design is not None:
            key = f"regions[{index}].design."
            own = _with_usable_fallbacks(region.design, strategy, key, warnings)
            regions[index] = region.model_copy(update={"design": own})
    law = Regional(design.model_copy(update={"regions": regions}), strategy.switch_back_after)
    return law, tuple(warnings)


def _with_seen_constraints(design: Design, strategy: LawSettings, warnings: list[str]) -> Design:
    """An agent file that is older than its design may lack a constraint that c can do without."""
    seen = strategy.measurements
    lost: list[Constraint | SwitchedLimit]
    lost = [row for row in design.constraints if not (row.name in seen or row.required)]
    changes: dict[str, object] = {"constraints": [x for x in design.constraints if x not in lost]}
    if switching := design.switching:
        held = {name for region in design.regions for name in region.holds}
        lost += [x for x in switching.limits if x.loop and x.name not in {*held, *seen}]
        limits = [limit for limit in switching.limits if limit not in lost]
        changes["switching"] = switching.model_copy(update={"limits": limits})
    for row in lost:
        text = f"the design's constraint {row} is not kept: add {row.name} to [measurements]"
        warnings.append(Notice("constraint_unseen", text, row.name))
    return design.model_copy(update=changes)


def _with_usable_fallbacks(
    design: Design, strategy: LawSettings, key: str, warnings: list[str]
) -> Design:
    usable = []
    for index, fallback in enumerate(design.fallbacks):
        if absent := [name for name in fallback.measurements if name not in strategy.measurements]:
            without = f", which does without {fallback.without}," if fallback.without else ""
            warnings.append(
                f"{key}fallbacks[{index}] of the design{without} is left out: "
                f"the agent file has no measurement {', '.join(absent)}"
            )
        else:
            usable.append(fallback)
    return design.model_copy(update={"fallbacks": usable})


def _isope(strategy: LawSettings, design: Design | None, folder: Path) -> Built:
    from selfopt.control.laws.isope.law import Isope  # late: only this law needs scipy

    settings = strategy.isope
    assert settings is not None
    try:
        model = load_function(settings.model, folder) if settings.model else None
    except BadInput as error:
        raise BadInput(f"isope.model: {error}") from error
    law = Isope(
        settings,
        period=strategy.cycle.period,
        loops={name: tag.limits for name, tag in strategy.setpoints.items()},
        max_rates={name: tag.max_rate for name, tag in strategy.setpoints.items()},
        measurements=tuple(strategy.measurements),
        model=model,
        guards=strategy.guards,
    )
    return law, ()


LAWS = {
    "soc": LawKind("Self-optimizing control", True, _soc),
    "isope": LawKind("ISOPE", False, _isope),
}
