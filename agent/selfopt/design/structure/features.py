"""The products of prices and measurements from which a `Terms` is fitted."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import NamedTuple, get_args

import numpy as np

from selfopt.core.formula import Features, Terms
from selfopt.core.kernel import Array
from selfopt.design.study.scenarios import ranges
from selfopt.design.study.schema import PriceLevel, Study

LEVELS: tuple[PriceLevel, ...] = get_args(PriceLevel)
# Only so many of the measurements' main directions are multiplied, by prices or by one another.
_DIRECTIONS = 6
# The search for measurements allows for a quadratic setpoint given so many scenarios for each term.
_SCENARIOS_A_TERM = 4


class Form(NamedTuple):
    """What c may depend on, beyond H y."""

    level: PriceLevel | None = None
    quadratic: bool = False

    @property
    def bends(self) -> bool:
        """Whether the gain from the inputs to c is changed."""
        return self.quadratic or self.level == "moving-H"


@dataclass(frozen=True)
class Basis:
    """Features that vanish at the nominal optimum, so that H and the setpoint hold there."""

    prices: list[str]
    # Where those are among the disturbances.
    columns: list[int]
    features: Features

    def __call__(self, y: Array, d: Array) -> Array:
        return self.features(y, d[..., self.columns])

    def slope(self, y: Array, d: Array) -> Array:
        return self.features.slope(y, d[..., self.columns])

    def terms(self, W: Array) -> Terms | None:
        if not W.size:
            return None
        return Terms(
            prices=self.prices,
            centre=self.features.centre.tolist(),
            axes=self.features.axes.tolist(),
            products=self.features.products.tolist(),
            W=W.tolist(),
        )


def basis(study: Study, form: Form, centre: Array, directions: Array | None = None) -> Basis:
    """`centre` is the measurements at the nominal optimum, and `directions` their main ones."""
    names, (low, high) = list(study.disturbances), ranges(study)
    columns = [k for k, name in enumerate(names) if name in study.prices and high[k] > low[k]]
    columns = columns if form.level else []
    nominal = [study.disturbances[names[k]].nominal for k in columns]
    directions = np.zeros((0, len(centre))) if directions is None else directions
    count = len(directions)
    axes = np.zeros((count + len(columns), len(centre) + len(columns)))
    axes[:count, : len(centre)] = directions
    # Each price gets a variance of 1 over its range.
    axes[count:, len(centre) :] = np.diag(np.sqrt(12) / (high - low)[columns])
    z, q = range(1, count + 1), range(count + 1, len(axes) + 1)
    products = [(0, j) for j in q]
    if form.level != "linear-setpoint":
        products += combinations_with_replacement(q, 2)
    if form.level == "moving-H":
        products += product(z, q)
    if form.quadratic:
        products += combinations_with_replacement(z, 2)
    features = Features(np.append(centre, nominal), axes, np.array(products, int).reshape(-1, 2))
    return Basis([names[k] for k in columns], columns, features)


def main_directions(y: Array, errors: Array) -> Array:
    """Rows that give the largest principal components of these readings, each of variance 1."""
    covariance = np.atleast_2d(np.cov(y / errors, rowvar=False)) + np.eye(len(errors))
    variances, vectors = np.linalg.eigh(covariance)
    rows = (vectors / np.sqrt(variances)).T[::-1][:_DIRECTIONS]
    # The sign of an eigenvector is open, and the same study must give the same file.
    signs = np.sign(rows[range(len(rows)), np.abs(rows).argmax(axis=1)])
    return np.asarray(rows * signs[:, None] / errors)


def search_form(study: Study, scenarios: int) -> Form:
    """The setpoint that is assumed to follow the prices while measurements are chosen."""
    count = len(study.prices)
    enough = scenarios >= _SCENARIOS_A_TERM * count * (count + 3) / 2
    curved = enough and study.design.price_level != "linear-setpoint"
    return Form(None if not count else "quadratic-setpoint" if curved else "linear-setpoint")


def without_prices(study: Study, y: Array, d: Array, probability: Array) -> Array:
    """These optimal measurements, less what a setpoint that follows the prices takes out."""
    if not study.prices:
        return y
    terms = basis(study, search_form(study, len(y)), np.zeros(0))(y[:, :0], d)
    root = np.sqrt(probability)[:, None]
    slopes = np.linalg.lstsq(np.insert(terms, 0, 1.0, axis=1) * root, y * root, rcond=None)[0]
    return np.asarray(y - terms @ slopes[1:])
