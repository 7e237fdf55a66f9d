"""Fitting what prices and curvature add to a combination, in closed form."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from selfopt.core.kernel import Array, Mask
from selfopt.design.solve.afar import Afar
from selfopt.design.structure.constrained import ConstrainedModel
from selfopt.design.structure.features import Form, basis, main_directions
from selfopt.design.structure.fit import PAIRED_WEIGHT, FeatureFit
from selfopt.design.structure.scoring import Policy
from selfopt.design.study.scenarios import generator

# Draws of the sensors' errors in each scenario. Each is used with both signs.
DRAWS = 4
# Of the inputs' scale: how far from its optimum the nearer paired point lies.
NEAR = 0.1
# On the coefficients of products, whose factors have a variance of 1.
RIDGE = 1e-4


class TermFit:
    """`model` supplies the optima, the gains there, and what an error in c costs at each."""

    def __init__(self, model: ConstrainedModel) -> None:
        self.model, self._data = model, model.data
        self._reference = model.data.reference

    def policy(self, linear: Policy, form: Form, mu: float = PAIRED_WEIGHT) -> Policy:
        """A combination of the same measurements, in this form."""
        if form.bends:
            return self._bent(linear, form, mu)
        return self._with_setpoint(linear, form) if form.level else linear

    def _fit(self, optimal: Array, gain: Array) -> FeatureFit:
        data = self._data
        weights, targets = self.model.aims(data.active, data.active)
        return FeatureFit(optimal, gain, data.B, data.probability, weights, targets)

    def _with_setpoint(self, linear: Policy, form: Form) -> Policy:
        """H is kept: its c are features of unit gain, so the fit can only add to them."""
        data, count = self._data, len(linear.H)
        rows = self._reference.problem.rows(linear.names)
        y = data.values[:, rows]
        terms = basis(self._reference.study, form, self._reference.values[rows])
        features = np.column_stack(
            [y @ linear.H.T - linear.setpoint, np.ones(len(y)), terms(y, data.d)]
        )

        def solve(fit: FeatureFit) -> Policy:
            W = fit.solve()[0][:, count:]
            setpoint, law = linear.setpoint - W[:, 0], linear.law or self.model.law
            return replace(linear, setpoint=setpoint, law=law, terms=terms.terms(W[:, 1:]))

        return self.model.best(
            self._fit(features[:, None], np.eye(features.shape[1], count)), solve
        )

    def _bent(self, linear: Policy, form: Form, mu: float) -> Policy:
        data, model, reference = self._data, self.model, self._reference
        subset = [model.names.index(name) for name in linear.names]
        rows, moved = reference.problem.rows(linear.names), data.ownership.loops.moved
        resting = [moved[i] for i in model.resting]
        scenario, points, is_near = self._paired
        seen = np.vstack([data.values, points[is_near]])[:, rows]
        terms = basis(
            reference.study, form, reference.values[rows], main_directions(seen, linear.errors)
        )

        def features(values: Array, bias: Array, d: Array) -> Array:
            y = values[..., rows] + bias
            u = np.broadcast_to(
                values[..., resting] - reference.values[resting], (*y.shape[:-1], len(resting))
            )
            one = np.ones_like(y[..., :1])
            return np.concatenate([one, u, y - model.centre[subset], terms(y, d)], axis=-1)

        bias = self._draws[..., rows] * linear.errors
        gains = data.gains[:, rows]
        slopes = terms.slope(data.values[:, rows], data.d) @ gains
        gain = np.tensordot(data.probability, np.hstack([data.gains[:, resting], gains, slopes]), 1)
        optimal = features(data.values[:, None], bias, data.d[:, None])
        beside = features(points, bias[scenario, 0], data.d[scenario]) - optimal[scenario, 0]
        products = [0.0] * (1 + len(resting) + len(rows))
        products += [RIDGE * (i > 0) for i, _ in terms.features.products]
        fit = replace(
            self._fit(optimal, np.insert(gain, 0, 0.0, axis=0)),
            paired=(beside, (points - data.values[scenario])[:, moved]),
            mu=mu,
            ridge=np.array(products),
        )
        return model.best(fit, lambda each: model.as_policy(subset, each.solve()[0], terms))

    @cached_property
    def _draws(self) -> Array:
        """Scenarios × draws × quantities, in standard deviations."""
        count, quantities = self._data.values.shape
        (chance,) = generator(self._reference.study, "terms").spawn(1)
        draws = chance.standard_normal((count, DRAWS, quantities))
        return np.hstack([draws, -draws])

    @cached_property
    def _paired(self) -> tuple[NDArray[np.intp], Array, Mask]:
        """Two more steady states in each scenario, one near the optimum and one anywhere.

        Gives each one's scenario, its quantities, and whether it is a near one.
        """
        data, problem = self._data, self._reference.problem
        loops, chance = data.ownership.loops, generator(self._reference.study, "terms")
        best = data.values[:, loops.moved]
        low, high = self.box
        near = np.clip(best + chance.normal(0, NEAR, best.shape) * data.scale, low, high)
        places = np.vstack([near, chance.uniform(low, high, best.shape)])
        scenario = np.tile(np.arange(len(best)), 2)
        u = (
            data.values[scenario, : len(problem.inputs)]
            + (places - best[scenario]) @ loops.follow.T
        )
        tasks = [Afar(d, point, loops) for d, point in zip(data.d[scenario], u, strict=True)]
        solved = self._reference.solver.solve("Solving away from the optima", tasks)
        good = np.flatnonzero([point.values is not None for point in solved])
        points = np.reshape([solved[k].values for k in good], (len(good), data.values.shape[1]))
        return scenario[good], points, good < len(best)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The agent's inputs' limits. One such as ±1e6 is cut to a large move past the optima."""
        data, problem = self._data, self._reference.problem
        moved = data.ownership.loops.moved
        best = data.values[:, moved]
        return (
            np.maximum(problem.low[moved], best.min(axis=0) - data.scale),
            np.minimum(problem.high[moved], best.max(axis=0) + data.scale),
        )
