"""The errors that selfopt raises on purpose. Their text is fit to show to a user."""


class SelfoptError(Exception):
    """The work could not be done. A command exits with status 1."""


class BadInput(SelfoptError, ValueError):
    """A file or an argument is at fault. A command exits with status 2."""
