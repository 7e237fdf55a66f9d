"""The HDA plant, toluene to benzene, at steady state.

A simple model of our own, of the plant in Douglas (1988) and in Ye, Królicka and Cao. Units are
lbmol/h, °F, psia and Btu.
"""

from collections.abc import Mapping

from selfopt_sim.model_arguments import read_arguments
from selfopt_sim.plants.hda.energy import energy_balances, profit
from selfopt_sim.plants.hda.material import Conditions, material_balances
from selfopt_sim.plants.hda.measurements import measurements

__all__ = ["steady_state"]


def steady_state(given: Mapping[str, float]) -> dict[str, float]:
    """The HDA plant at steady state.

    Parameters
    ----------
    given : dict
        The furnace outlet temperature `Tf` in °F and the separator pressure `Ps` in psia, with
        any of the disturbances in `Conditions`.

    Returns
    -------
    dict
        The cost J in k$/yr, the Profit in M$/yr, the reactor outlet temperature To, the benzene
        Product, and the measurements Y1 to Y140.

    Examples
    --------
    >>> from selfopt_sim.plants.hda import steady_state
    >>> round(steady_state({"Tf": 1200, "Ps": 460})["Product"])  # lbmol/h
    285
    """
    conditions = Conditions(**read_arguments(given, ("Tf", "Ps"), Conditions._field_defaults))
    streams = material_balances(conditions)
    heat = energy_balances(conditions, streams)
    earned = profit(conditions, streams, heat)
    return {
        "J": -1000 * earned,
        "Profit": earned,
        "To": float(streams.profile[-1]),
        "Product": float(streams.d2.sum()),
    } | {f"Y{k}": y for k, y in enumerate(measurements(conditions, streams, heat), start=1)}
