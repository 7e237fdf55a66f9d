"""The errors that selfopt raises on purpose. Their text is fit to show to a user."""


class SelfoptError(Exception):
    """The work could not be done. A command exits with status 1.

    Every error that selfopt raises on purpose is one of these.

    Examples
    --------
    >>> import selfopt
    >>> try:
    ...     selfopt.load_design("absent.json")
    ... except selfopt.SelfoptError as error:
    ...     print("absent.json" in str(error))
    True
    """


class BadInput(SelfoptError, ValueError):
    """A file or an argument is at fault. A command exits with status 2.

    The text names the file or argument, the cause and the remedy.

    Examples
    --------
    >>> from selfopt import BadInput
    >>> from selfopt.design import fit_first_order
    >>> try:
    ...     fit_first_order([0, 60], [0, 1])
    ... except BadInput as error:
    ...     print(error)
    a step response needs at least 4 times and as many values; found shapes (2,) and (2,)
    """
