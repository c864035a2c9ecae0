"""What magnusgen raises and warns."""


class ModelError(ValueError):
    """The model is invalid."""


class IntegrationError(RuntimeError):
    """No trustworthy result can be had."""


class AccuracyWarning(RuntimeWarning):
    """A result was given that should not be trusted."""


def unkeepable(eigenvalue: float, when: str) -> ModelError:
    return ModelError(
        f"no noise can keep C at {when}: Q Qᵀ = dC/dt − L C − C Lᵀ has the eigenvalue "
        f"{eigenvalue:.3g}, and must be semidefinite; correct C or L, or give the noise as Q"
    )


def unkeepable_mode(wavenumber: list[float], when: str, rate: float, needed: float) -> ModelError:
    mode = ", ".join(f"{k:.4g}" for k in wavenumber)
    return ModelError(
        f"no noise can keep C at {when}: the mode k = ({mode}) "
        f"has the growth rate {rate:.3g}, so its noise, dC/dt − 2 Re(λ) C, would have the variance "
        f"{needed:.3g}; damp that mode in L, or make its C zero with Piecewise"
    )
