"""The exceptions of ibmpop. The native module raises these same classes."""


class Error(Exception):
    """The base of every error that ibmpop raises."""

    __module__ = "ibmpop"


class ModelError(Error, ValueError):
    """A mistake in a model: an unknown name, a wrong type, a misplaced `J` or draw, a bad curve or table."""

    __module__ = "ibmpop"


class DataError(Error, ValueError):
    """A bad population, file, grid or list of times."""

    __module__ = "ibmpop"


class SimulationError(Error):
    """An invalid value met during a run: a rate, an index, a table cell or a distribution's parameter."""

    __module__ = "ibmpop"


class LimitError(SimulationError):
    """A population that explodes, or events that no longer advance time."""

    __module__ = "ibmpop"
