"""What every gradient estimator answers."""

from typing import NamedTuple

from selfopt.control.laws.isope.objective import Array


class Level(NamedTuple):
    """The plant's measured outputs y in the steady state of the setpoints x."""

    x: Array
    y: Array
    covariance: Array


class Gain(NamedTuple):
    """A static gain, outputs × inputs. cov(G[i, a], G[j, b]) = noise[i, j] × spread[a, b].

    An input that the data say nothing about has a vast `spread`.
    """

    G: Array
    noise: Array
    spread: Array
