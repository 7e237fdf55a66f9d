"""A smooth stand-in for a noisy or costly model, and its correction by further calls."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import Problem
from selfopt.models.gaussian_process import GaussianProcess
from selfopt.models.outputs import NoSteadyState

# Calls further than this many radii from the cloud say nothing about it.
_TOO_FAR = 6.0
# How far the surrogate answers: in half-widths of the box round the cloud, and at least this share
# of an input's scale.
_REACH, _LEAST_REACH = 3.0, 0.15


@dataclass(frozen=True)
class Sheet:
    """The thin layer in which active constraints are nearly met. A model can be wild beside it."""

    columns: list[int]  # among the outputs
    # Their values at the optimum are [d, 1] @ map.
    map: Array
    width: Array
    # By each input; and for each constraint, the input that moves it most.
    gains: Array
    holders: list[int]

    def level(self, d: Array) -> Array:
        return np.asarray(d @ self.map[:-1] + self.map[-1])


@dataclass(frozen=True)
class Cloud:
    """Where the model matters: near each scenario's optimum, and on the way to today's inputs."""

    # Of the disturbances.
    low: Array
    high: Array
    # Each gives the inputs as [d, 1] @ map. The first is for the optimum, and each other is for
    # a set of variables held constant.
    maps: list[Array]
    radius: Array
    sheet: Sheet | None = None

    def centres(self, d: Array) -> Array:
        """Maps × scenarios × inputs."""
        return np.asarray(np.column_stack([d, np.ones(len(d))]) @ np.array(self.maps))

    def distance(self, u: Array, d: Array) -> Array:
        """In radii, so that up to 1 is inside."""
        centres = self.centres(d)
        places = [centres[0] + share * (centres - centres[0]) for share in np.linspace(0, 1, 9)]
        radii = np.abs((u - np.vstack(places)) / self.radius)
        if self.sheet:
            radii[:, :, self.sheet.holders] = 0.0
        return np.asarray(radii.max(axis=2).min(axis=0))

    def box(self, problem: Problem) -> tuple[Array, Array]:
        """The middle and the half-width of the inputs and disturbances."""
        middle, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        centres = self.centres(middle[None])[:, 0]
        spread = np.linalg.norm(np.array(self.maps)[:, :-1] * half[:, None], axis=1) + self.radius
        low, high = (centres - spread).min(axis=0), (centres + spread).max(axis=0)
        low, high = np.clip([low, high], problem.low, problem.high)
        width = np.maximum(high - low, self.radius)
        return np.append((low + high) / 2, middle), np.append(width / 2, half)


class Surrogate:
    """A model function, fitted to the outputs `y` at the points `x`. A failed call's are NaN."""

    def __init__(
        self,
        problem: Problem,
        cloud: Cloud,
        x: Array,
        y: Array,
        most: int,
        earlier: "Surrogate | None" = None,
    ) -> None:
        self.cloud, self.problem, count = cloud, problem, len(problem.inputs)
        self._middle, half = cloud.box(problem)
        self._varied, self._half = half > 0, np.where(half > 0, half, 1.0)
        self._reach = _REACH * half
        self._reach[:count] = np.maximum(self._reach[:count], _LEAST_REACH * problem.scale)
        self._names = (*problem.inputs, *problem.disturbances)
        z, failed = self._scaled(x), np.isnan(y[:, 0])
        self._failed, self._neighbours = failed, KDTree(z) if failed.any() else None
        distance = cloud.distance(x[:, :count], x[:, count:])
        if sheet := cloud.sheet:
            off = np.abs(y[:, sheet.columns] - sheet.level(x[:, count:])) / sheet.width
            distance = np.maximum(distance, off.max(axis=1))
        enough = np.sort(distance[~failed])[: 4 * z.shape[1]][-1]
        kept = ~failed & (distance <= max(_TOO_FAR, enough))
        remoteness = np.maximum(distance[kept] / max(enough, 1.0) - 1.2, 0.0) ** 4
        self.points, self._count = int((~failed).sum()), y.shape[1]
        z, y = z[kept], y[kept]
        known = earlier._fits if earlier else {}
        self._fits: dict[tuple[int, ...], GaussianProcess] = {}
        held = sheet.columns if sheet else []
        # The cost has lengths of its own, since its small differences decide everything.
        rest = [k for k in range(y.shape[1]) if k not in held]
        for columns in filter(None, (held, rest[:1], rest[1:])):
            before = known.get(key := tuple(columns))
            variables = z if columns is held else self._on_sheet(z, y)
            self._fits[key] = GaussianProcess(
                variables, y[:, columns], remoteness, most, before.settings if before else None
            )

    def _on_sheet(self, z: Array, y: Array) -> Array:
        """The variables with each active constraint in the place of the input that holds it.

        The cost is steep across a constraint and nearly flat along it. Fitted in the inputs, the
        least error in where the constraint lies would swamp the slope along it.
        """
        if (sheet := self.cloud.sheet) is None:
            return z
        count, z = len(self.problem.inputs), z.copy()
        spread = np.abs(sheet.map[:-1]).T @ (self.cloud.high - self.cloud.low) / 2 + sheet.width
        z[:, sheet.holders] = (y[:, sheet.columns] - sheet.level(self._middle[count:])) / spread
        return z

    def _scaled(self, x: Array) -> Array:
        return np.asarray(((x - self._middle) / self._half)[:, self._varied])

    def predict(self, x: Array) -> Array:
        """Points × outputs, wherever they lie."""
        z, y = self._scaled(x), np.empty((len(x), self._count))
        for place, (columns, fit) in enumerate(self._fits.items()):
            y[:, columns] = fit(z)
            if place == 0:
                z = self._on_sheet(z, y)
        return y

    def onto_sheet(self, sheet: Sheet, centre: Array, u: Array, d: Array, target: Array) -> Array:
        """Each row of `u`, which lies near `centre`, with the holders moved to give `target`."""
        inverse, holders = np.linalg.pinv(sheet.gains[:, sheet.holders]), sheet.holders
        # First by the gains alone, which holds where the fit has seen nothing yet.
        u = u.copy()
        u[:, holders] -= (u - centre) @ sheet.gains.T @ inverse.T
        most = np.abs(u - centre).max(axis=0)[holders] / 10 + np.abs(inverse) @ sheet.width / 5
        for _ in range(10):
            miss = target - self.predict(np.hstack([u, d]))[:, sheet.columns]
            u[:, holders] += np.clip(0.6 * miss @ inverse.T, -most, most)
        return np.clip(u, self.problem.low, self.problem.high)

    def cost_effect(self, u: Array, d: Array) -> float:
        """How much the cost changes as each input moves across the cloud."""
        moves = np.diag(self.cloud.radius)
        inputs = np.clip([u, *(u + moves), *(u - moves)], self.problem.low, self.problem.high)
        return float(np.ptp(self.predict(np.hstack([inputs, np.tile(d, (len(inputs), 1))]))[:, 0]))

    def fails_at(self, x: Array) -> np.ndarray:
        """One failure among successes is the simulator's bad luck; a cluster is the plant's."""
        if self._neighbours is None:
            return np.zeros(len(x), dtype=bool)
        failed = self._failed[self._neighbours.query(self._scaled(x), k=5)[1]]
        return np.asarray(failed[:, 0] & (failed.mean(axis=1) > 0.5))

    def __call__(self, given: dict[str, float]) -> dict[str, float]:
        x = np.array([[given[name] for name in self._names]])
        beyond = np.abs(x[0] - self._middle) - self._reach
        if beyond[index := int(beyond.argmax())] > 0:
            raise NoSteadyState(
                f"{self._names[index]} = {x[0, index]:.6g} is far from every call that the "
                "surrogate was fitted to"
            )
        if self._neighbours and self.fails_at(x)[0]:
            raise NoSteadyState("the model failed in most of its calls near this point")
        return dict(zip(self.problem.outputs, self.predict(x)[0].tolist(), strict=True))


class Correction:
    """The real outputs less the surrogate's in one scenario, from calls at the inputs `u`.

    It has a slope and a curvature along each of the `arms` from `centre`, which place the optimum.
    If the last call lies further out, a bump in that direction makes it exact there too.
    """

    def __init__(self, centre: Array, arms: Array, u: Array, misses: Array) -> None:
        self._centre, self._per_arm = centre, np.linalg.pinv(arms)
        z = (u - centre) @ self._per_arm
        distant = np.abs(z[-1]).max() > 1.5
        self._towards = z[-1] / (z[-1] @ z[-1]) if distant else np.zeros(len(arms))
        terms = self._terms(z)
        count = len(arms)
        self.determined = np.linalg.matrix_rank(terms[:, : count + 1], tol=1e-3) > count
        # Where the calls do not show a curvature, the surrogate's stands.
        doubt = np.diag([0.0] * (count + 1) + [0.05] * count + [1e-3])
        wanted = np.vstack([misses, np.zeros((len(doubt), misses.shape[1]))])
        self._coefficients = np.linalg.lstsq(np.vstack([terms, doubt]), wanted)[0]

    def _terms(self, z: Array) -> Array:
        bump = np.minimum(np.maximum(z @ self._towards, 0.0), 2.0) ** 4
        return np.column_stack([z, np.ones(len(z)), z**2, bump])

    def __call__(self, u: Array) -> Array:
        return np.asarray(
            self._terms((u[None] - self._centre) @ self._per_arm) @ self._coefficients
        )


@dataclass(frozen=True)
class Corrected:
    """The surrogate, made to agree with the real model in some scenarios."""

    surrogate: Surrogate
    corrections: Mapping[tuple[float, ...], Correction]

    def __call__(self, given: dict[str, float]) -> dict[str, float]:
        problem, outputs = self.surrogate.problem, self.surrogate(given)
        correction = self.corrections.get(tuple(given[name] for name in problem.disturbances))
        if correction is None:
            return outputs
        added = correction(np.array([given[name] for name in problem.inputs]))[0].tolist()
        return {name: outputs[name] + x for name, x in zip(outputs, added, strict=True)}
