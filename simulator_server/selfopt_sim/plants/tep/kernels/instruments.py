"""What the instruments show: noise, and the analysers' sampling and dead time."""

import numpy as np

from selfopt_sim.plants.tep.kernels.chance import STREAM, normal
from selfopt_sim.plants.tep.kernels.compiler import Array, Record, kernel, position, record
from selfopt_sim.plants.tep.kernels.layout import MEASUREMENTS, STEP_HOURS

INSTRUMENTS = record(
    shown=MEASUREMENTS,
    sampled=MEASUREMENTS,  # what the analysers are working on
    stream=STREAM,
    noise=float,  # a factor on every standard deviation
)

GAS_ANALYSER_STEPS = round(0.1 / STEP_HOURS)
_PRODUCT_ANALYSER_STEPS = round(0.25 / STEP_HOURS)
_FIRST_GAS_ANALYSIS = position(MEASUREMENTS, "feed_analysis")
_FIRST_PRODUCT_ANALYSIS = position(MEASUREMENTS, "product_analysis")

_DEVIATION = np.concatenate(
    [
        [0.0012, 18, 22, 0.05, 0.2, 0.21, 0.3, 0.5, 0.01, 0.0017, 0.01],  # XMEAS 1-11
        [1, 0.3, 0.125, 1, 0.3, 0.115, 0.01, 1.15, 0.2, 0.01, 0.01],  # 12-22
        [0.25, 0.1, 0.25, 0.1, 0.25, 0.025],  # reactor feed
        [0.25, 0.1, 0.25, 0.1, 0.25, 0.025, 0.05, 0.05],  # purge
        [0.01, 0.01, 0.01, 0.5, 0.5],  # product
    ]
)


@kernel
def read_instruments(instruments: Record, true: Array, step: int) -> None:
    shown, sampled, noise = instruments.shown.all, instruments.sampled.all, instruments.noise
    for i in range(_FIRST_GAS_ANALYSIS):
        shown[i] = true[i] + noise * _DEVIATION[i] * normal(instruments.stream)
    gas_due, product_due = step % GAS_ANALYSER_STEPS == 0, step % _PRODUCT_ANALYSER_STEPS == 0
    if gas_due or product_due:
        for i in range(_FIRST_GAS_ANALYSIS, len(true)):
            if gas_due if i < _FIRST_PRODUCT_ANALYSIS else product_due:
                shown[i] = sampled[i] + noise * _DEVIATION[i] * normal(instruments.stream)
                sampled[i] = true[i]
