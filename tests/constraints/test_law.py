"""The law in closed loop on random quadratic plants, beside the optimum that SciPy finds."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from selfopt.control.law import Situation
from selfopt.control.laws.constrained import Constrained
from selfopt.core.design import Design

LOW, HIGH = -2.0, 2.0


class Plant:
    """The cost is ½ (u − free)ᵀ B (u − free), with A u ≤ b. It answers through a lag."""

    def __init__(self, seed, wrong_by=0.0):
        self.rng = rng = np.random.default_rng(seed)
        n, m = (6, 10) if seed % 4 == 0 else (rng.integers(1, 7), rng.integers(1, 11))
        root = rng.normal(size=(n, n))
        self.B, self.free = root @ root.T / n + 0.3 * np.eye(n), rng.normal(0, 1.5, n)
        self.A, self.b = rng.normal(size=(m, n)), rng.uniform(0.2, 3, m)
        self.inputs, self.limited = [f"u{i}" for i in range(n)], [f"g{j}" for j in range(m)]
        believed = self.A * (1 + wrong_by * rng.uniform(-1, 1, (m, 1)))
        rows = zip(self.limited, self.b, believed.tolist(), rng.uniform(0.6, 1, m), strict=True)
        design = {
            "format": 1,
            "inputs": self.inputs,
            "measurements": self.inputs,
            "H": np.eye(n).tolist(),
            "setpoint": self.free.tolist(),
            "Juu": self.B.tolist(),
            "kc": rng.uniform(0.3, 0.5, n).tolist(),
            "ti_seconds": [2.0] * n,
            "constraints": [
                {"name": name, "side": "max", "value": b, "gains": a, "kc": kc, "ti_seconds": 2.0}
                for name, b, a, kc in rows
            ],
        }
        self.law = Constrained(Design.model_validate(design), 1.0)

    def optimum(self):
        found = minimize(
            lambda u: ((u - self.free) @ self.B @ (u - self.free) / 2, self.B @ (u - self.free)),
            0 * self.free,
            jac=True,
            bounds=[(LOW, HIGH)] * len(self.free),
            constraints=LinearConstraint(self.A, ub=self.b),
            method="SLSQP",
            tol=1e-13,
        )
        return found.x

    def run(self, u, cycles, noise=0.0, pace=1.0):
        memory, felt, path = self.law.start(()), u, []
        room, rate = dict.fromkeys(self.inputs, (LOW, HIGH)), dict.fromkeys(self.inputs, 0.5)
        for cycle in range(cycles):
            felt = felt + 0.4 * (u - felt)
            seen = np.append(felt, self.A @ felt)
            seen += noise * self.rng.standard_normal(len(seen))
            values = dict(zip(self.inputs + self.limited, seen.tolist(), strict=True))
            setpoints = dict(zip(self.inputs, u.tolist(), strict=True))
            now = Situation(cycle, 1.0, values, setpoints, room, room, rate, True, True, pace=pace)
            memory, self.proposal = self.law.propose(memory, now)
            u = u + np.clip(np.array(list(self.proposal.targets.values())) - u, -0.5, 0.5)
            path.append(u)
        return np.array(path)


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(x, marks=pytest.mark.slow) for x in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(6, 60))
def test_it_comes_to_rest_at_the_optimum_from_anywhere(seed):
    plant = Plant(seed, wrong_by=0.3)
    start = plant.rng.uniform(LOW, HIGH, len(plant.free))  # seldom within the constraints
    path = plant.run(start, 220, pace=(1.0, 0.6)[seed % 2])
    assert path[-1] == pytest.approx(plant.optimum(), abs=1e-4)
    assert path.min() >= LOW and path.max() <= HIGH


@pytest.mark.parametrize("seed", seeds(2, 24))
def test_noise_moves_no_mean_while_each_limit_is_firm_or_far(seed):
    plant = Plant(seed)
    best = plant.optimum()
    slack = np.concatenate([plant.b - plant.A @ best, HIGH - best, best - LOW])
    normals = np.vstack([plant.A, np.eye(len(best)), -np.eye(len(best))])
    on, along = slack < 1e-7, np.linalg.inv(plant.B)
    # For unit noise: the standard deviation of each idle limit's slack and each active one's price.
    mix = np.linalg.pinv(normals[on] @ along @ normals[on].T)
    prices = mix @ normals[on] @ (plant.free - best)
    answer = along @ normals[on].T @ mix
    step = np.hstack([answer @ normals[on] - np.eye(len(best)), 3 * answer])
    spread = np.hypot(np.linalg.norm(normals[~on] @ step, axis=1), 3.0)
    doubt = np.linalg.norm(np.hstack([mix @ normals[on], 3 * mix]), axis=1)
    noise = min([*slack[~on] / spread, *prices / doubt]) / 4

    path = plant.run(best, 800, noise)
    blocks = path.reshape(16, 50, -1).mean(axis=1)
    error = blocks.std(axis=0, ddof=1) / 4
    assert (np.abs(blocks.mean(axis=0) - best) <= 4 * error + 1e-7).all()
    assert (error < 0.4 * path.std(axis=0) + 1e-7).all()  # and it does not wander


@pytest.mark.parametrize("seed", range(3))
def test_a_shadow_price_is_what_easing_the_limit_saves(seed):
    plant = Plant(seed)

    def least():
        off = plant.optimum() - plant.free
        return off @ plant.B @ off / 2

    plant.run(plant.optimum(), 2, pace=0.5)
    assert any(state.binds for state in plant.proposal.constraints)
    for index, state in enumerate(plant.proposal.constraints):
        before = least()
        plant.b[index] += 1e-5
        assert state.price == pytest.approx((before - least()) / 1e-5, abs=2e-3)


def misled(plant, u, name, wild, acting=True):
    """Where a few slow cycles take the setpoints after one reading has gone wild."""
    memory = plant.law.start(())
    room, rate = dict.fromkeys(plant.inputs, (LOW, HIGH)), dict.fromkeys(plant.inputs, 0.05)
    for cycle in range(6):
        setpoints = dict(zip(plant.inputs, u.tolist(), strict=True))
        values = setpoints | dict(zip(plant.limited, (plant.A @ u).tolist(), strict=True))
        values |= {name: wild} if cycle else {}
        now = Situation(cycle, 1.0, values, setpoints, room, room, rate, acting, True)
        memory, proposal = plant.law.propose(memory, now)
        if cycle:
            targets = proposal.targets if acting else proposal.urgent
            u = u + np.clip(np.array(list(targets.values())) - u, -0.05, 0.05)
    return u


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wild", [1e12, 3.4e38, 1e308])
def test_a_wild_reading_neither_reverses_a_back_off_nor_carries_c_past_a_limit(wild):
    plant = Plant(4)
    for acting in (True, False):
        assert plant.A[0] @ misled(plant, 0 * plant.free, "g0", wild, acting) < -0.05
    # The rate limit bends the first moves a little.
    assert (plant.A @ misled(plant, plant.optimum(), "u0", wild) - plant.b).max() < 0.15
