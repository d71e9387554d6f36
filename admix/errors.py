"""The errors and warnings that admix raises on purpose."""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause and remedy."""


class FitError(ValueError):
    """A fit could not produce a finite model."""


class AdmixWarning(UserWarning):
    """The work went on, but something about the data or the result deserves a look."""
