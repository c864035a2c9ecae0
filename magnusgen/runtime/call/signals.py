"""Giving a model the signals that come with a call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from magnusgen.labelled import is_table, name_of
from magnusgen.parameters import unknown_name
from magnusgen.runtime.model.model import Model
from magnusgen.signals import Awaited, Pieces, interpolant

Signals = Mapping[str, Any] | None  # each is (times, values), or a Series


def _pieces(signal: Awaited, given: Mapping[str, Any]) -> Pieces:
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
    """The same compiled model, with their data at the end of p."""
    if not (signals is None or isinstance(signals, Mapping)):
        raise TypeError(f"signals must map names to (times, values), not {signals!r:.60}")
    awaited = [Awaited(*each) for each in model.signals]
    given = {name_of(key): data for key, data in (signals or {}).items()}
    for name in given.keys() - (names := dict.fromkeys(each.name for each in awaited)).keys():
        raise ValueError(unknown_name("signal", name, names))
    parts, spans = [model.defaults.copy()], {}
    for signal in awaited:
        pieces = _pieces(signal, given)
        parts[0][signal.slot] = -sum(map(len, parts))
        parts.append(pieces.stored())
        spans[signal.name] = signal.name, pieces.knots.item(0), pieces.knots.item(-1)

    def known(tables: Sequence[tuple[str, float, float]]) -> list[tuple[str, float, float]]:
        return [spans[name] if a == b else (name, a, b) for name, a, b in tables]

    data = np.concatenate(parts)[len(model.parameters) :]
    tables, others = known(model.tables), known(model.other_tables)
    whole = replace(model, data=data, signals=(), tables=tables, other_tables=others)
    vars(whole)["linked"] = model.linked
    return whole
