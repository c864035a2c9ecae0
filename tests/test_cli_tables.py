"""Reading the times and the values from tables as people save them."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from magnusgen.cli import fitting
from magnusgen.cli.parser import make_parser

STEPS = np.arange(40)
Y = np.round(np.sin(STEPS / 2) + np.cos(STEPS * 2.3) / 2, 2)
DAY, HOUR = ["--time-unit", "day"], ["--time-unit", "hour"]


def table(header, form, start=datetime(2024, 4, 1), **step):
    """`form` may use the row's number k, its value y, its date d, and a wandering number w."""
    dates = [start + timedelta(**step or {"days": 1}) * k for k in range(40)]
    rows = [form.format(k=k, y=Y[k], d=dates[k], w=300 - k % 7) for k in range(40)]
    return [*header.splitlines(), *rows]


def across_change(start, zone):
    """Half-hourly readings in Berlin, across a change of its clocks."""
    dates = pd.date_range(start, periods=40, freq="30min", tz="Europe/Berlin")
    return ["time,y", *(f"{d:%Y-%m-%d %H:%M:%S{zone}},{y}" for d, y in zip(dates, Y, strict=True))]


def inserted(lines, line):
    return [*lines[:21], line, *lines[21:]]


@pytest.fixture
def read(tmp_path):
    def read(lines, *flags):
        (tmp_path / "data.csv").write_text("\n".join(lines) + "\n", "utf-8")
        parsed = make_parser().parse_args(["fit", "model.py", str(tmp_path / "data.csv"), *flags])
        times, columns, _ = fitting.read(parsed, ["y"], [])
        return times, columns["y"]

    return read


FORMS = {
    "temperature": (table("Time,T,y", "{k},{w},{y}"), [], 1),
    "temperature and dates": (table("Date,T,y", "{d:%F},{k},{y}"), DAY, 1),
    "capital T alone": (table("T,y", "{k},{y}"), [], 1),
    "date and time": (table("Date,Time,y", "{d:%F},09:00:00,{y}"), DAY, 1),
    "date and clock": (table("date,time,y", "{d:%d.%m.%Y},{d:%I:%M %p},{y}", hours=12), DAY, 0.5),
    "named date": (table("Date,Time,y", "{d:%F,%R},{y}", hours=6), [*DAY, "--time", "Date"], 0.25),
    "weekday": (table("time,y", "{d:%a %d/%m/%Y},{y}"), [*DAY, "--dates", "dmy"], 1),
    "clock first": (table("time,y", "{d:%R %d/%m/%Y},{y}"), DAY, 1),
    "month's name": (table("time,y", "{d:%d-%b-%y},{y}", datetime(1975, 12, 9)), DAY, 1),
    "new century": (
        table("time,y", "{d:%y/%m/%d},{y}", datetime(1999, 12, 9)),
        [*DAY, "--dates", "ymd"],
        1,
    ),
    "GMT+0100": (across_change("2024-03-30 20:00", " GMT%z"), HOUR, 0.5),
    "javascript": (across_change("2024-10-26 20:00", " GMT%z (local time)"), HOUR, 0.5),
    "CET and CEST": (across_change("2024-10-26 20:00", " %Z"), HOUR, 0.5),
    "a place": (across_change("2024-10-26 20:00", " Europe/Berlin"), HOUR, 0.5),
    "one unknown zone": (table("time,y", "{d} IST,{y}"), DAY, 1),
    "savetxt": (table("# t y", "{k:.18e} {y:.18e}"), [], 1),
    "savetxt with commas": (table("# made today\n# t y", "{k},{y}"), [], 1),
    "savetxt with spaces": (table("# t, y", "{k} {y}"), [], 1),
    "units": (table("t,y\ns,mm\n,m/s2", "{k},{y}"), [], 1),
    "headings with units": (table("Time (s),y [mm]", "{k},{y}"), [], 1),
    "those with spaces": (table("t (s)  y (mm)", "{k} {y}"), [], 1),
    "comment": (inserted(table("t y", "{k} {y}"), "# lamp changed here"), [], 1),
    "row commented out": (inserted(table("t,y", "{k},{y}"), "#20,9"), [], 1),
    "comment with a quote": (inserted(table("t,y", "{k},{y}"), '% paused,"again'), [], 1),
    "comments beside": (table("t y", "{k} {y} # fine"), [], 1),
    "labels": (table("#,t,y", "#{k},{k},{y}"), [], 1),
    "tabs under spaces": (table("t    y", "{k}\t{y}"), [], 1),
    "spaces under tabs": (table("t\ty", "{k}   {y}"), [], 1),
    "a note of two lines": (table("t,y,note", '{k},{y},"door\nopened, at last"'), [], 1),
    "pandas' index": (pd.DataFrame({"y": Y}, STEPS / 4).to_csv().splitlines(), [], 0.25),
    "its dates": (table(",y", "{d},{y}"), DAY, 1),
    "output after state": (table("path,t,y,y_", "0,{k},{w},{y}"), [], 1),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_read_without_a_word(read, name):
    lines, flags, spacing = FORMS[name]
    with warnings.catch_warnings(action="error"):
        times, y = read(lines, *flags)
    assert np.allclose(times, STEPS * spacing) and np.array_equal(y, Y)


@pytest.mark.parametrize("word", ["-nan", "nan(ind)", "-1.#IND", "<NA>", "#DIV/0!"])
def test_each_word_for_a_missing_value(read, word):
    assert np.array_equal(read(["y,t", "1,0", f"{word},1"])[1], [1, np.nan], equal_nan=True)


@pytest.mark.parametrize(("first", "count"), [(1960, 40), (1890, 130)])
def test_years_of_two_digits_stay_together(read, first, count):
    years = first + np.arange(count)
    lines = ["time,y", *(f"01/07/{year % 100:02},1" for year in years)]
    days = [(datetime(year, 7, 1) - datetime(first, 7, 1)).days for year in years]
    assert read(lines, *DAY, "--dates", "dmy")[0].tolist() == days


SUBJECTS = [f"{i},{k},{Y[k]}" for i in range(3) for k in range(40)]
INTERLEAVED = sorted(SUBJECTS, key=lambda row: int(row.split(",")[1]))


@pytest.mark.parametrize(
    ("lines", "flags", "words"),
    [
        (inserted(table("t,y,note", "{k},{y},ok"), '20,1,"door'), [], "row 22 opens a quote"),
        (["subject,t,y", *INTERLEAVED], [], "'subject' tells of 3 series"),
        (["path,t,y", *SUBJECTS], [], "'path' tells of 3 series"),
        (["bead,t,y", *SUBJECTS], [], "row 42.*start again"),
        (across_change("2024-10-26 20:00", ""), HOUR, "goes back, as local clocks"),
        (table("Zeit,T,y", "{k},{w},{y}"), [], "choose it with --time"),
        (table("time,t,y", "{k},{w},{y}"), [], "'t' rises and falls"),
        (table("", "{k},{y}"), [], "no header"),
        (table("", "{d:%F},{y}"), [], "no header"),
        (["time,y", "2024-01-01 10:00 IST,1", "2024-01-01 11:00 UTC,1"], DAY, "unknown time zone"),
    ],
    ids=lambda value: "",
)
def test_what_would_be_misread_is_refused(read, lines, flags, words):
    with pytest.raises(ValueError, match=words):
        read(lines, *flags)


@pytest.mark.parametrize(
    ("lines", "flags", "words"),
    [
        (across_change("2024-03-30 20:00", ""), HOUR, "an hour out of step"),
        (table("Zeit,T,y", "{k},{k},{y}"), [], "'T' is taken for the time"),
        (table(",y", "{k},{y}"), [], "counts the rows"),
        (["bead,t,y", *INTERLEAVED], [], "several values of 'bead'"),
    ],
    ids=lambda value: "",
)
def test_what_may_be_misread_gets_a_warning(read, lines, flags, words):
    with pytest.warns(UserWarning, match=words):
        read(lines, *flags)
