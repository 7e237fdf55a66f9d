"""The plants: equations and existing control layers.

A module or package here can be served if it has
`create(layer: str | None, start: str | None, seed: int, options: Mapping[str, float]) -> Plant`,
where None asks for its default and an unknown layer, start or option raises `BadInput`.
"""

import importlib
import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path

from selfopt_sim.errors import BadInput, SimulatorError
from selfopt_sim.plant import Plant
from selfopt_sim.text import unknown


def names_a_study(name: str) -> bool:
    return name.lower().endswith(".toml")


def plant_name(name: str) -> str:
    """The usual spelling of a plant's name. Imports no plant."""
    if names_a_study(name):
        return name
    modules = [module.name for module in pkgutil.iter_modules(__path__)]
    known = [module.replace("_", "-") for module in modules if not module.startswith("_")]
    if name.replace("_", "-") not in known:
        raise unknown("plant", name, known)
    return name.replace("_", "-")


def create_plant(
    name: str,
    layer: str | None = None,
    start: str | None = None,
    seed: int = 0,
    options: Mapping[str, float] | None = None,
) -> Plant:
    """A dynamic plant with its loops closed, such as "tep", or the model of a study file.

    Parameters
    ----------
    name : str
        The plant, or the path of a study file.
    layer : str, optional
        Its existing control layer. Each plant has a default.
    start : str, optional
        Where it starts, such as "base" or "optimum".
    seed : int
        Seeds the noise.
    options : dict, optional
        The plant's own options, as in a run file.

    Returns
    -------
    Plant
        It has no DCS. Use `set(name, value)`, `advance(seconds)`, `values()` and `cost`.

    Examples
    --------
    >>> from selfopt_sim.plants import create_plant
    >>> plant = create_plant("williams-otto", seed=1)
    >>> plant.set("ReactorTemperature", 85)
    >>> plant.advance(3600)
    >>> round(plant.pv("ReactorTemperature"))
    85
    """
    if not 0 <= seed < 2**63:
        raise BadInput(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed}")
    if names_a_study(name):
        for entry in entry_points(group="selfopt_sim.plants", name="study"):
            study_plant: Plant = entry.load()(Path(name), layer, start, seed, options or {})
            return study_plant
        raise SimulatorError("serving a study needs the selfopt package; install it with pip")
    module = importlib.import_module(f"{__name__}.{plant_name(name).replace('-', '_')}")
    if not hasattr(module, "create"):
        raise BadInput(
            f"{name!r} has only a steady-state model, for studies; it cannot be run in time. "
            "Choose a dynamic plant, such as 'tep' or 'williams-otto'."
        )
    plant: Plant = module.create(layer, start, seed, options or {})
    return plant
