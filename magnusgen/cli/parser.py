"""The command's flags. Nothing heavy is imported, so that --help answers at once."""

import argparse
import re
from contextlib import suppress
from typing import Any, NoReturn

from magnusgen import __version__
from magnusgen.time_units import SECONDS, seconds_in

_T0_HELP = "the time of the start (default: the file's t0, or else the first time)"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e3 and -1,2 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"magnusgen: error: {message}; see {self.prog} --help\n")


def _numbers(text: str) -> list[float]:
    """Numbers between commas, or START:STOP:COUNT for evenly spaced ones."""
    try:
        if ":" not in text:
            return [float(word) for word in text.strip("[]").replace(",", " ").split()]
        start, stop, count = map(float, text.split(":"))
        if 2 <= count <= 1e7 and count.is_integer():
            return [start + (stop - start) * i / (count - 1) for i in range(int(count) - 1)] + [
                stop
            ]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"expected numbers, as in 1,2.5, or START:STOP:COUNT, not {text!r}"
    )


def _whole(text: str) -> int:
    try:
        if text.isdigit() or float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number, as in 1000 or 1e6, not {text!r}")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, as in gamma=3, not {text!r}")


def _sweep(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUES, as in q=0:1:50, not {text!r}")
    return name.strip(), _numbers(values)


def _add_params(parser: argparse.ArgumentParser, swept: bool = False) -> None:
    parser.add_argument(
        "-p",
        "--param",
        "--params",
        type=_sweep if swept else _assignment,
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter's value" + ", or several, or START:STOP:COUNT" * swept,
    )


def _add_long_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_params(parser, swept=True)
    add("--period", type=float, help="(default: found from the model)")
    add("--rtol", type=float, default=1e-8, help="the tolerance")
    add("-o", "--out", metavar="FILE", help="save the table, as .npz or .csv")
    add("--plot", metavar="FILE", help="save a picture, such as a .png")


def _add_scheme(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scheme (the first value is the default)").add_argument
    add("--order", type=int, metavar="{4,2,6}", help="of the Magnus step")
    add("--method", metavar="{magnus,euler,euler-balanced}")
    add("--integrals", metavar="{auto,quadrature}")
    add("--exponential", type=_numbers, nargs="+", metavar="P,Q", help="Padé degrees")
    add("--forcing", metavar="{magnus,midpoint}")


def _add_start(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--z0", type=_numbers, nargs="+", metavar="X,...", help="the start (default: the file's z0)"
    )
    add("--cov0", choices=["C"], help="start with the covariance C (default: the file's cov0)")
    add(
        "--times",
        type=_numbers,
        nargs="+",
        metavar="T,...",
        help="output times, or START:STOP:COUNT (default: the file's times)",
    )
    add("--t0", type=float, metavar="T", help=_T0_HELP)
    _add_params(parser)


def _start(text: str) -> str | list[float | str]:
    """One law for all states, or a number or a law for each."""
    laws = ("steady", "diffuse")
    if text in laws or not any(law in text for law in laws):
        return text if text in laws else [*_numbers(text)]
    words = text.replace(",", " ").split()
    return [word if word in laws else _numbers(word)[0] for word in words]


def _bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.rpartition("=")
    with suppress(ValueError):
        low, high = (float(word) if word.strip() else None for word in limits.split(":"))
        if name:
            return name.strip(), (low, high)
    raise argparse.ArgumentTypeError(
        f"expected NAME=LOW:HIGH, as in rate=0.1: or size=0:5, not {text!r}"
    )


def _error_column(text: str) -> tuple[str, str]:
    output, _, column = text.partition("=")
    if not (output and column):
        raise argparse.ArgumentTypeError(f"expected OUTPUT=COLUMN, as in y=sd, not {text!r}")
    return output.strip(), column.strip()


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA.csv", help="with a column for time, each output and each signal")
    add("--free", action="extend", nargs="+", metavar="NAME", help="(default: all parameters)")
    add(
        "--bounds",
        type=_bounds,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="either side may be empty",
    )
    add(
        "--each",
        action="append",
        default=[],
        metavar="NAME",
        help="fit this parameter for each record",
    )
    add("--z0", type=_start, metavar="X,...", help="or steady or diffuse (default: the file's z0)")
    add("--cov0", choices=["C"], help="start with the covariance C (default: the file's cov0)")
    add("--t0", type=float, metavar="T", help=_T0_HELP)
    _add_params(parser)
    add("--threads", type=_whole)
    add("-o", "--out", metavar="FILE", help="save estimates and smoothed states, as .npz or .csv")
    add("--plot", metavar="FILE", help="save a picture, such as a .png")
    add = parser.add_argument_group("reading the table").add_argument
    add("--record", metavar="COLUMN", help="whose labels say which rows are one run")
    add(
        "--error",
        type=_error_column,
        action="append",
        default=[],
        metavar="OUTPUT=COLUMN",
        help="an output's standard errors",
    )
    add("--time", metavar="NAME", help="the column of times (default: t or time)")
    add(
        "--time-unit",
        type=_unit,
        metavar="UNIT",
        help=f"the model's, for dates: {', '.join(SECONDS)}",
    )
    add("--dates", choices=["dmy", "mdy", "ymd"], help="their order, where the file leaves it open")
    add("--decimal", choices=[".", ","], metavar="MARK", help="likewise the decimal mark, . or ,")


def _unit(text: str) -> float:
    """In seconds."""
    if seconds := seconds_in(text):
        return seconds
    raise argparse.ArgumentTypeError(f"expected one of {', '.join(SECONDS)}, not {text!r}")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="magnusgen",
        description="Derive, generate and run a stochastic model from a Python file.",
    )
    parser.add_argument("--version", action="version", version=f"magnusgen {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        sub.add_argument("file", metavar="MODEL.py", help="a file that defines a System or a Field")
        sub.add_argument("--model", metavar="NAME", help="which variable, if it defines several")
        return sub

    show = command("show", "print the derivation of a step")
    show.add_argument("--order", type=int, default=4, metavar="{4,2,6}")
    show.add_argument("--latex", action="store_true", help="as LaTeX")

    generate = command("generate", "write the model's module")
    generate.add_argument("-o", "--out", "--output", required=True, metavar="OUT.py")
    generate.add_argument(
        "--check", action="store_true", help="write nothing; fail if OUT.py is stale"
    )
    generate.add_argument(
        "--overwrite", action="store_true", help="even if magnusgen did not write it"
    )
    _add_scheme(generate)

    run = command("run", "sample an ensemble, and print a summary")
    _add_start(run)
    run.add_argument(
        "--paths",
        type=_whole,
        metavar="N",
        help="how many (default: 1000; of a nonlinear field, 1)",
    )
    run.add_argument("--seed", type=_whole, help="(default: a fresh one, which is printed)")
    run.add_argument("--dt", type=float, help="a fixed step (default: the file's dt, or none)")
    run.add_argument("--rtol", type=float, default=1e-8, help="the tolerance without a fixed step")
    run.add_argument("--threads", type=_whole)
    run.add_argument("-o", "--out", metavar="FILE", help="save the paths, as .npz or .csv")
    run.add_argument("--plot", metavar="FILE", help="save a picture, or of a field a .gif")
    _add_scheme(run)

    converge = command("converge", "measure each scheme's error against its step")
    _add_start(converge)
    converge.add_argument(
        "--steps",
        type=_whole,
        default=1024,
        metavar="N",
        help="the most steps to try (default: 1024)",
    )
    converge.add_argument("--plot", metavar="FILE", help="save a picture, such as a .png")

    _add_long_run(command("stability", "print Floquet's exponents, or chart them over a sweep"))

    spectrum = command("spectrum", "print each state's power spectral density")
    spectrum.add_argument(
        "-f",
        "--frequencies",
        type=_numbers,
        nargs="+",
        metavar="F,...",
        help="in cycles per unit time, or START:STOP:COUNT (default: around the system's own)",
    )
    _add_long_run(spectrum)

    _add_fit(command("fit", "estimate parameters from a table of measurements"))

    summary = "compile now all that does not depend on a model, as for an image or a shared cache"
    commands.add_parser("warm", help=summary, description=f"{summary.capitalize()}.")
    return parser
