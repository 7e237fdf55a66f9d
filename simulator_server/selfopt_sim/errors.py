"""The errors that the simulator raises on purpose. Their text is fit to show to a user."""


class SimulatorError(Exception):
    """The work could not be done. A command exits with status 1."""


class BadInput(SimulatorError, ValueError):
    """A file or an argument is at fault. A command exits with status 2."""


class NoSteadyState(SimulatorError):
    """A steady-state model has no solution for these inputs."""
