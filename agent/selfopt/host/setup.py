"""From an agent file and its design to a controller that is ready to run."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfopt.control.law import Law
from selfopt.control.laws.regions import Regional
from selfopt.control.laws.soc import SelfOptimizing
from selfopt.control.step import Controller
from selfopt.core.design import Design, load_design
from selfopt.errors import BadInput
from selfopt.files.schema import parse_toml, suggestion, validate
from selfopt.files.text import read_text
from selfopt.host.agent_file import AgentFile, Strategy
from selfopt.host.stability import period_trouble
from selfopt.models.function import load_function


@dataclass(frozen=True)
class Setup:
    path: Path
    file: AgentFile
    design: Design | None
    controller: Controller
    warnings: tuple[str, ...]
    # The strategy's tables and the design, as the JSON that the journal keeps.
    strategy_json: str
    design_json: str

    @property
    def configuration_hash(self) -> str:
        return hashlib.sha256(self.strategy_json.encode()).hexdigest()

    @property
    def design_hash(self) -> str:
        return hashlib.sha256(self.design_json.encode()).hexdigest() if self.design else ""

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node for _, node in self.file.named_nodes()))

    @property
    def needed_measurements(self) -> tuple[str, ...]:
        """Those that the law uses while all is well, and those that the guards watch."""
        guarded = (guard.measurement for guard in self.file.guards.values())
        return tuple(dict.fromkeys((*self.controller.law.needs, *guarded)))

    @property
    def writes(self) -> tuple[str, ...]:
        active = self.file.control.mode == "active"
        return tuple(self.file.written_nodes().values()) if active else ()


def load_setup(path: Path, overrides: dict[str, dict[str, Any]] | None = None) -> Setup:
    """Load an agent file. `overrides` replaces keys in its tables, as table → key → value."""
    tables = parse_toml(read_text(path), path)
    for table, keys in (overrides or {}).items():
        if isinstance(tables.setdefault(table, {}), dict):
            tables[table] |= keys
    file = validate(tables, AgentFile, path)
    design = None
    if file.control.design is not None:
        if _is_absent(file.control.design):
            raise BadInput(
                f"{path}: control.design: there is no file {file.control.design}. "
                f"Make it with: selfopt design STUDY --out {file.control.design.parent}"
            )
        design = load_design(file.control.design)
    controller, warnings = build_controller(file, design, path)
    trouble, unstable = period_trouble(design, file.cycle.period) if design else ("", False)
    if unstable and file.control.mode == "active":
        raise BadInput(f"{path}: {trouble}.")
    strategy = {key: value for key, value in tables.items() if key in Strategy.model_fields}
    return Setup(
        path=path,
        file=file,
        design=design,
        controller=controller,
        warnings=(*warnings, trouble) if trouble else warnings,
        # Unsorted: the order of the setpoints is part of the strategy.
        strategy_json=json.dumps(strategy),
        design_json=design.model_dump_json(exclude_defaults=True) if design else "",
    )


def _is_absent(path: Path) -> bool:
    try:
        return not path.exists()
    except OSError:
        return False  # reading it will say what is wrong


def build_controller(
    strategy: Strategy, design: Design | None, path: Path
) -> tuple[Controller, tuple[str, ...]]:
    """The controller, and warnings for the user. `path` is the agent file's."""
    try:
        law, warnings = _soc(strategy, design) if design else (_isope(strategy, path.parent), ())
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from error
    return Controller(strategy, law), warnings


def _soc(strategy: Strategy, design: Design) -> tuple[Law[Any], tuple[str, ...]]:
    source = f"the design in {strategy.control.design}"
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

    warnings: list[str] = []
    design = _with_usable_fallbacks(design, strategy, "", warnings)
    if not design.regions:
        return SelfOptimizing(design, strategy.switch_back_after), tuple(warnings)

    regions = list(design.regions)
    for index, region in enumerate(regions):
        if region.design is not None:
            key = f"regions[{index}].design."
            own = _with_usable_fallbacks(region.design, strategy, key, warnings)
            regions[index] = region.model_copy(update={"design": own})
    law = Regional(design.model_copy(update={"regions": regions}), strategy.switch_back_after)
    return law, tuple(warnings)


def _with_usable_fallbacks(
    design: Design, strategy: Strategy, key: str, warnings: list[str]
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


def _isope(strategy: Strategy, folder: Path) -> Law[Any]:
    from selfopt.control.laws.isope.law import (
        Isope,  # brings in scipy, which the other law never needs
    )

    settings = strategy.isope
    assert settings is not None
    try:
        model = load_function(settings.model, folder) if settings.model else None
    except BadInput as error:
        raise BadInput(f"isope.model: {error}") from error
    return Isope(
        settings,
        period=strategy.cycle.period,
        loops={name: tag.limits for name, tag in strategy.setpoints.items()},
        max_rates={name: tag.max_rate for name, tag in strategy.setpoints.items()},
        measurements=tuple(strategy.measurements),
        model=model,
    )
