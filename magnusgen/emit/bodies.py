"""The bodies of routines, as lines of source."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.derive.integrals import MID
from magnusgen.emit.names import identifiers, is_spoken_for, suggested
from magnusgen.emit.printer import Printer, literal
from magnusgen.model.symbols import h, t
from magnusgen.model.tables import Signal

WIDTH = 88
_WRITTEN_OUT = 100  # Past this many entries, those of one form share a loop.

Target = tuple[str, tuple[int, ...]]  # an array and an index into it
Assignment = tuple[str, sp.Basic]


class Layout:
    """The vector p: the parameters, and then the numbers that routines look up."""

    def __init__(self, parameters: Sequence[sp.Symbol], variables: Sequence[sp.Symbol]) -> None:
        self.slots = {symbol: i for i, symbol in enumerate(parameters)}
        symbols = [*parameters, *variables]
        self.names = dict(zip(symbols, identifiers(s.name for s in symbols), strict=True))
        self._parts: list[np.ndarray] = []
        self._size = len(parameters)
        self._tables: dict[Signal, int] = {}
        self.impulses: set[Signal] = set()  # the tables that have no span
        self._derivatives: dict[Signal, int] = {}

    def store(self, numbers: Any) -> int:
        """Append numbers to p, and return where they start."""
        self._parts.append(np.ravel(numbers).astype(float))
        self._size += self._parts[-1].size
        return self._size - self._parts[-1].size

    def table(self, signal: Signal, derivative: int) -> int:
        if signal not in self._tables:
            self._tables[signal] = self.store(0 if signal.awaited else signal.pieces.stored())
        self._derivatives[signal] = max(derivative, self._derivatives.get(signal, 0))
        return self._tables[signal]

    @property
    def awaited(self) -> list[tuple[str, str, int, int, int]]:
        """The fields of a `signals.Awaited` for each."""
        return [
            (signal.name, *signal.awaited, self._derivatives[signal], slot)
            for signal, slot in self._tables.items()
            if signal.awaited
        ]

    @property
    def spans(self) -> list[tuple[str, float, float]]:
        return sorted(
            {(signal.name, *signal.span) for signal in self._tables.keys() - self.impulses}
        )

    @property
    def data(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *self._parts])


def statement(start: str, value: str, end: str = "") -> list[str]:
    """`start`, `value` and `end` on one line, or on several if they are too long."""
    if len(start) + len(value) + len(end) <= WIDTH - 8:
        return [start + value + end]
    words: list[str] = []
    for term in _terms(value):
        words += [term] if len(term) <= WIDTH - 12 else re.split(r"(?<![-+*/]) ", term)
    return [f"{start}(", *indented(filled(words, WIDTH - 12)), f"){end}"]


def _terms(text: str) -> list[str]:
    """The terms of a sum, each with its sign."""
    terms: list[str] = []
    for part in re.split(r" (?=[-+] )", text):
        if terms and terms[-1].count("(") > terms[-1].count(")"):
            terms[-1] += f" {part}"
        else:
            terms.append(part)
    return terms


def filled(words: Iterable[str], width: int) -> list[str]:
    """Lines of the words, none of which is broken."""
    lines: list[str] = []
    for word in words:
        if lines and len(lines[-1]) + len(word) < width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class Body:
    """Statements that name the parameters they use, and compute each shared term once.

    `inputs` gives the source of the symbols that vary within the routine's loop. What does not
    depend on them is computed before it.
    """

    def __init__(
        self,
        layout: Layout,
        inputs: Mapping[sp.Basic, str] | None = None,
        known: Mapping[sp.Basic, str] | None = None,
    ) -> None:
        self._layout = layout
        self._inputs = dict(inputs or {})
        self._names: dict[sp.Basic, str] = {t: "t", h: "h", **(known or {})}
        self._uses: Counter[sp.Basic] = Counter()
        self._hoisted: set[sp.Basic] = set()
        self._taken = set(layout.names.values())
        self._entries: dict[sp.Basic, str] = {}  # a name for each result, after its place
        self._print = Printer(self._name, layout.table)
        self._parameters: dict[int, str] = {}
        self._before: list[str] = []
        self._within: list[str] = []

    def _varies(self, node: sp.Basic) -> bool:
        return bool(self._inputs) and not node.free_symbols.isdisjoint(self._inputs)

    def _count(self, node: sp.Basic, in_loop: bool) -> None:
        if node.is_Atom:
            return
        varies = self._varies(node)
        if in_loop and not varies:
            self._hoisted.add(node)
        self._uses[node] += 1
        for arg in node.args if self._uses[node] == 1 else ():
            self._count(arg, varies)

    def _name(self, node: Any) -> str | None:
        if node in self._names:
            return self._names[node]
        if node in self._layout.slots and node not in self._inputs:
            self._parameters[self._layout.slots[node]] = name = self._layout.names[node]
        elif node == MID:
            self._before.append(f"{(name := 'mid')} = t + h / 2.0")
        elif node in self._inputs:
            name = self._layout.names.get(node) or self._unused(identifiers([node.name])[0])
            self._within.append(f"{name} = {self._inputs[node]}")
        elif (self._uses[node] > 1 or node in self._hoisted) and _is_worth_a_name(node):
            text = self._print.spelt_out(node)[0]
            name = self._unused(self._entries.get(node) or suggested(text))
            (self._within if self._varies(node) else self._before).extend(
                statement(f"{name} = ", text)
            )
        else:
            return None
        self._names[node] = name
        return name

    def _unused(self, wish: str) -> str:
        numbered = (f"{wish}_{i}" for i in itertools.count(2))
        name = next(
            x
            for x in itertools.chain([wish], numbered)
            if x not in self._taken and not is_spoken_for(x)
        )
        self._taken.add(name)
        return name

    def lines(self, assignments: Sequence[Assignment], loop: str | None = None) -> list[str]:
        """Each assignment's text is the start of a statement, such as `x = `, or holds `{}`."""
        for start, expr in assignments:
            if place := re.fullmatch(r"(L|f|C|Q|QQT|Omega\d)\[([\d, ]+)\] = ", start):
                self._entries.setdefault(expr, f"{place[1]}_{place[2].replace(', ', '')}")
            self._count(expr, loop is not None)
        results = []
        for start, expr in assignments:
            before, _, after = start.partition("{}")
            results += statement(before, self._print(expr), after)
        body = self._within + results
        unpacked = [f"{name} = p[{slot}]" for slot, name in sorted(self._parameters.items())]
        return unpacked + self._before + ([loop, *indented(body)] if loop and body else body)


def _is_worth_a_name(node: Any) -> bool:
    """A product or power of symbols reads better than any name, and LLVM computes it only once."""
    if node.is_Mul and all(arg.is_Atom for arg in node.args):
        return False
    if node.is_Pow and node.exp == 2 and (node.base.is_Atom or node.base.is_Function):
        return False
    reciprocal = node.is_Pow and node.exp == -1
    return isinstance(node, sp.Expr) and not reciprocal


def element(target: Target) -> str:
    return f"{target[0]}[{', '.join(map(str, target[1]))}]"


def assigned(
    layout: Layout, entries: Mapping[Target, sp.Expr], more: Sequence[Assignment] = ()
) -> list[str]:
    """Lines that fill arrays. Their number, and so the compile time, does not grow with a chain."""
    groups: dict[tuple[str, str], list[tuple[Target, list[float]]]] = {}
    for target, expr in entries.items() if len(entries) > _WRITTEN_OUT else ():
        form, numbers = _form(layout, expr, len(target[1]))
        groups.setdefault((target[0], form), []).append((target, numbers))
    loops = []
    alone = dict(entries)
    for (array, form), members in groups.items():
        if len(members) >= 4:
            rows = np.array([[*target[1], *numbers] for target, numbers in members])
            start = layout.store(rows)
            dimensions = len(members[0][0][1])
            index = ", ".join(["int(p[at])", "int(p[at + 1])"][:dimensions])
            loops.append(f"for at in range({start}, {start + rows.size}, {rows.shape[1]}):")
            loops += indented(statement(f"{array}[{index}] = ", form))
            for target, _ in members:
                del alone[target]
    return loops + Body(layout).lines(
        [*((f"{element(x)} = ", expr) for x, expr in alone.items()), *more]
    )


def _form(layout: Layout, expr: sp.Expr, skipped: int) -> tuple[str, list[float]]:
    """The expression's text with its numbers and parameters looked up in p, and those numbers."""
    numbers: list[float] = []

    def named(node: Any) -> str | None:
        if not (node in layout.slots or node.is_Number):
            return "t" if node == t else None
        numbers.append(
            layout.slots[node] if node.is_Symbol else float(literal(node).replace("math.", ""))
        )
        cell = f"p[at + {skipped + len(numbers) - 1}]"
        return f"p[int({cell})]" if node.is_Symbol else cell

    return Printer(named, layout.table)(expr), numbers
