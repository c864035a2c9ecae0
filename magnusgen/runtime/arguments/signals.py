"""Giving a model the signals that come with a call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from magnusgen.labelled import is_table, name_of
from magnusgen.parameters import unknown_name
from magnusgen.runtime.module.model import Model, TableSpan
from magnusgen.signals import Awaited, Pieces, interpolant

Signals = Mapping[str, Any] | None  # each is (times, values), or a Series


def _interpolant(signal: Awaited, given: Mapping[str, Any]) -> Pieces:
    """Return the piecewise polynomial that the model reads for one signal."""
    data: Any = given.get(signal.name)
    if is_table(data) and len(data.axes) == 1:
        data = data.axes[0], data
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError(
            f"the model needs the signal {signal.name!r}, and got {data!r:.40}; "
            f"pass signals={{{signal.name!r}: (times, values)}}"
        )
    pieces = interpolant(data[0], data[1], signal.kind, signal.name)
    for _ in range(signal.integrals):
        pieces = pieces.integral()
    if signal.derivatives > pieces.smooth and signal.kind != "step":
        raise ValueError(
            f"signal {signal.name!r} jumps at a repeated time, and the model takes its derivative; "
            "spread the jump over a short time"
        )
    return pieces


def with_signals(model: Model, signals: Signals) -> Model:
    """Return the same compiled model, with the signals' data at the end of p."""
    if signals is None and not model.signals:
        return model
    if not (signals is None or isinstance(signals, Mapping)):
        raise TypeError(f"signals must map names to (times, values), not {signals!r:.60}")
    awaited = [Awaited(*each) for each in model.signals]
    names = dict.fromkeys(each.name for each in awaited)
    given = {name_of(key): data for key, data in (signals or {}).items()}
    for name in given:
        if name not in names:
            raise ValueError(unknown_name("signal", name, names))
    p = model.defaults.copy()
    spans = {}
    for signal in awaited:
        pieces = _interpolant(signal, given)
        p[signal.slot] = -len(p)
        p = np.concatenate([p, pieces.stored()])
        if signal.kind != "impulse":
            spans[signal.name] = signal.name, pieces.knots.item(0), pieces.knots.item(-1)

    def with_spans(tables: Sequence[TableSpan]) -> list[TableSpan]:
        # Until its data come, a signal's span has no length.
        return [spans[name] if a == b else (name, a, b) for name, a, b in tables]

    complete = replace(
        model,
        data=p[len(model.parameters) :],
        signals=(),
        tables=with_spans(model.tables),
        other_tables=with_spans(model.other_tables),
    )
    vars(complete).update(record=model.record, traced_addresses=model.traced_addresses)
    return complete
