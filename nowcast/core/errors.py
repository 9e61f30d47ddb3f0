"""The one error and the one warning that users meet."""

import warnings


class NowcastError(ValueError):
    """A mistake that the user can mend. Its message names the file, the cause and the fix."""


class CannotForecast(NowcastError):
    """One init time cannot be forecast. A batch lists it and goes on."""


class NowcastWarning(UserWarning):
    """The job went on, but the user should know how."""


def warn(message: str) -> None:
    warnings.warn(message, NowcastWarning, stacklevel=3)
