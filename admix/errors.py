"""The errors and warnings that admix raises on purpose."""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause and remedy.

    Examples:
        >>> import admix
        >>> try:
        ...     admix.load("absent.safetensors")
        ... except admix.InputError as error:
        ...     print(str(error)[:22])
        There is no model file
    """


class FitError(ValueError):
    """A fit could not produce a finite model.

    Examples:
        >>> import admix
        >>> try:
        ...     fit = admix.GaussianMixture(1).fit([[0.0], [1.0]])
        ... except admix.FitError:
        ...     fit = None
    """


class AdmixWarning(UserWarning):
    """The work went on, but something about the data or the result deserves a look.

    Examples:
        >>> import warnings, admix
        >>> with warnings.catch_warnings(action="ignore", category=admix.AdmixWarning):
        ...     fit = admix.GaussianMixture(1).fit([[0.0, 7.0], [1.0, 7.0]])
    """
