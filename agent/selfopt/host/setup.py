"""From an agent file and its design to a controller that is ready to run."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfopt.control.step import Controller
from selfopt.control.supervision.supervisor import Supervisor
from selfopt.core.design import Design, load_design
from selfopt.errors import BadInput
from selfopt.files.schema import validate
from selfopt.host.agent_file import AgentFile, Strategy
from selfopt.host.laws import LAWS
from selfopt.host.price_sources import check_prices
from selfopt.host.stability import period_trouble
from selfopt.host.tag_list import load_agent_tables
from selfopt.host.trial import build_trial, trial_warnings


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
    """Read and check an agent file and the design that it names. No plant is contacted.

    Parameters
    ----------
    path : pathlib.Path
        The agent file.
    overrides : dict, optional
        Replaces keys in the file's tables, as table → key → value.

    Returns
    -------
    Setup
        What `Agent` runs. `file` has the file's tables, `design` the design, and `warnings`
        what is allowed but doubtful.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`, after
    `selfopt design study.toml --out .` has been run there.

    >>> from pathlib import Path
    >>> from selfopt.runtime.setup import load_setup
    >>> setup = load_setup(Path("agent.toml"), {"cycle": {"period": "1min"}})
    >>> setup.file.control.mode, setup.file.cycle.period
    ('advisory', 60.0)
    """
    tables = load_agent_tables(path)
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
    warnings += file.plant.warnings
    if controller.trial and controller.trial.seconds > file.journal.keep:
        days = controller.trial.seconds / 86400
        raise BadInput(
            f"{path}: trial: it takes {days:.3g} days, and the journal would have dropped its "
            "first blocks by then. Raise journal.keep, or lower trial.pairs."
        )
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
        law, warnings = LAWS[strategy.control.method].build(strategy, design, path.parent)
        prices = design.prices if design else []
        warnings += check_prices(strategy, prices)
        trial = build_trial(strategy, design, law.inputs)
        warnings += trial_warnings(trial, design)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from error
    supervised = design or strategy.supervision
    supervisor = Supervisor(strategy, design, law.needs) if supervised else None
    return Controller(strategy, law, supervisor, prices, trial), warnings
