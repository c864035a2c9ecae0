"""What magnusgen raises and warns."""


class ModelError(ValueError):
    """The model is invalid. The message names the entry, what was expected and the remedy.

    Examples
    --------
    >>> mg.System([[0, 1]])
    Traceback (most recent call last):
    magnusgen.errors.ModelError: L has shape (1, 2); it must be square, a row for each state
    """


class IntegrationError(RuntimeError):
    """No trustworthy result can be had, as when a state overflows or a coefficient has a pole.

    Examples
    --------
    >>> try:
    ...     mg.build(mg.System(1)).moments([1], [0, 1000])
    ... except mg.IntegrationError:
    ...     print("exp(1000) is not a float")
    exp(1000) is not a float
    """


class AccuracyWarning(RuntimeWarning):
    """A result was given that should not be trusted. The message says what would mend it.

    Examples
    --------
    To stop at any such result:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.AccuracyWarning)
    ...     result = mg.build(mg.System(-1)).moments([1], [0, 1])
    """


def balance_error(eigenvalue: float, when: str) -> ModelError:
    """Return the error for a system whose C would need noise of negative variance."""
    return ModelError(
        f"no noise can keep C at {when}: Q Qᵀ = dC/dt − L C − C Lᵀ has the eigenvalue "
        f"{eigenvalue:.3g}, and must be semidefinite; correct C or L, or give the noise as Q"
    )


def mode_balance_error(
    wavenumber: list[float], when: str, rate: float, needed: float
) -> ModelError:
    """Return the error for a field's mode whose C would need noise of negative variance."""
    mode = ", ".join(f"{k:.4g}" for k in wavenumber)
    return ModelError(
        f"no noise can keep C at {when}: the mode k = ({mode}) "
        f"has the growth rate {rate:.3g}, so its noise, dC/dt − 2 Re(λ) C, would have the variance "
        f"{needed:.3g}; damp that mode in L, or make its C zero with Piecewise"
    )
