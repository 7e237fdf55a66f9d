"""Andreasen's oil and gas separation plant, as NeqSim ships it: three stages and three recycles.

It needs Java 17 or later, and `pip install 'selfopt[neqsim]'`.
"""

from neqsim import jneqsim

Plant = jneqsim.process.examples.OilGasProcessSimulationOptimization
plant = Plant()
process = plant.createProcess()


def steady_state(v: dict[str, float]) -> dict[str, float]:
    settings = Plant.ProcessInputParameters()
    settings.setPsep2(v["Psep2"])
    settings.setPsep1(v["Psep1"])
    settings.setFeedRate(v["Feed"])
    settings.setTscrub1(v["Tscrub"])
    settings.setTscrub2(v["Tscrub"])
    settings.setTscrub3(v["Tscrub"])
    outputs = {"Power": plant.runSimulation(settings).getTotalPowerConsumption()}
    for number in (1, 2, 3):
        compressor = process.getUnit(f"23-KA-0{number}")
        outputs[f"Power{number}"] = compressor.getPower("kW")
        outputs[f"Tout{number}"] = compressor.getOutletStream().getTemperature("C")
        outputs[f"Flow{number}"] = compressor.getOutletStream().getFlowRate("kg/hr")
    return outputs
