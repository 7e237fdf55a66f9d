"""A plant small enough to check by eye, which records how it was advanced."""

from selfopt_sim.plant import Disturbance, Loop, Tag


class FakePlant:
    measurements = (Tag("Y", "m", "Equal to the time", 0, 100),)
    loops = (Loop("Flow", "kg/s", "Flow", 0, 10, remote=True), Loop("Level", "%", "Level", 20, 80))
    disturbances = (
        Disturbance("Feed", "kg/s", "Feed", 0, 5),
        Disturbance("Leak", "", "Leak", 0, 1, switch=True),
    )
    cost_unit, cost, total_cost, tripped, limits_passed = "$/h", 1.0, 0.0, False, ()

    def __init__(self):
        self.time = 0.0
        self.steps = []
        self.sets = []
        self._ramps = {"Flow": (5, 5, 0, 0), "Level": (50, 50, 0, 0)}

    def advance(self, seconds):
        self.time += seconds
        self.steps.append(seconds)

    def values(self):
        return {"Y": self.time}

    def pv(self, loop):
        return self.get(loop)

    def windup(self, loop):
        return self.get(loop) <= 1, self.get(loop) >= 9

    def get(self, name):
        before, after, start, over = self._ramps.get(name, (0, 0, 0, 0))
        elapsed = self.time - start
        return after if elapsed >= over else before + (after - before) * elapsed / over

    def set(self, name, value, over=0.0):
        self.sets.append((self.time, name, value))
        self._ramps[name] = (self.get(name), value, self.time, over)


def value(dcs, name):
    return dcs.read([name])[0][0]


def beat(dcs):
    assert dcs.write("Agent.Heartbeat", (value(dcs, "Agent.Heartbeat") + 1) % 2**32) == ""
