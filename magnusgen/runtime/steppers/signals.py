"""The argument `signals`, which every call takes."""

import os
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import Any, TypeVar

from magnusgen.runtime.call.signals import Signals, with_signals

Result = TypeVar("Result")
_HELP = "`signals` gives each table that has only a name its data: {name: (times, values)}."


def takes_signals(method: Callable[..., Result]) -> Callable[..., Result]:
    """The call then runs on a twin of its stepper, whose model has the data."""

    @wraps(method)
    def call(self: Any, /, *arguments: Any, signals: Signals = None, **options: Any) -> Result:
        if signals is not None or self.model.signals:
            twin, model = object.__new__(type(self)), with_signals(self.model, signals)
            vars(twin).update(vars(self), model=model, _identity=os.urandom(16))
            self = twin
        return method(self, *arguments, **options)

    plain, extra = signature(method), Parameter("signals", Parameter.KEYWORD_ONLY, default=None)
    vars(call)["__signature__"] = plain.replace(parameters=[*plain.parameters.values(), extra])
    call.__doc__ = f"{(method.__doc__ or '').rstrip()}\n\n        {_HELP}"
    return call
