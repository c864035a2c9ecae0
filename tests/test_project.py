"""The tree as a whole: its layers, its package and its manual."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from collections import Counter

import pytest

import magnusgen as mg
from generated import oscillator
from magnusgen.runtime.paths.systems.kernels import BLOCK_KINDS
from magnusgen.runtime.transitions.kernels import KERNELS
from reference import ROOT

SHARED = {"errors", "extras", "files", "labelled", "parameters", "signals", "time_units"}
STAGES = [
    "native",
    "module",
    "resources",
    "arguments",
    "plan",
    "transitions",
    "laws",
    "paths",
    "results",
    "drivers",
    "step",
    "api",
    "formats",
]
MAY_IMPORT = {
    "model": {"model"},
    "derive": {"model", "derive"},
    "emit": {"model", "derive", "emit", "runtime"},
    "runtime": {"runtime"},
    "cli": {"model", "derive", "emit", "cli"},
    **{name: set() for name in SHARED},
}


def imports():
    """For each module, the package's own modules that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("magnusgen/**/*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
            elif isinstance(node, ast.Import):
                graph[name] |= {each.name for each in node.names}
    return {name: targets & paths.keys() for name, targets in graph.items()}


def test_imports_run_one_way():
    graph = imports()
    for name, targets in graph.items():
        stage = name.split(".")[1]
        if not stage.startswith("__"):
            assert {target.split(".")[1] for target in targets} <= MAY_IMPORT[stage] | SHARED, name
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_the_runtime_s_stages_import_only_those_before_them():
    for name, targets in imports().items():
        if match := re.fullmatch(r"magnusgen\.runtime\.(\w+)\..*", name):
            used = {x.split(".")[2] for x in targets if x.startswith("magnusgen.runtime.")}
            assert used <= set(STAGES[: STAGES.index(match[1]) + 1]), name


def sources():
    return {path: ast.parse(path.read_bytes()) for path in ROOT.glob("magnusgen/**/*.py")}


def test_only_native_uses_numba_s_internals():
    internal = re.compile(r"\bllvmlite\b|\bnumba\.(core|np|cpython|extending|_)")
    users = set()
    for path, tree in sources().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{each.name}" for each in node.names]
            else:
                names = [ast.unparse(node)] if isinstance(node, ast.Import | ast.Attribute) else []
            if any(map(internal.search, names)):
                users.add(path.relative_to(ROOT).parts[:3])
    assert users == {("magnusgen", "runtime", "native")}


def test_no_class_name_is_used_twice():
    nodes = [node for tree in sources().values() for node in tree.body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(("page", "table"), [("method", KERNELS), ("architecture", BLOCK_KINDS)])
def test_the_manual_says_which_kernel_takes_what(page, table):
    manual = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    assert "".join(f"| `{each.name}` | {each.takes} |\n" for each in table) in manual


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    shown = re.findall(r"(?m)^::: .*\.(\w+)$", manual) + re.findall(r"`(?:mg\.)?(\w+)[`(]", manual)
    assert {*mg.__all__, *oscillator.__all__} <= {*shown}


PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    """Blocks marked `py` rather than `python` need more, and are only compiled.

    One marked `text` is what the block before it prints.
    """
    text, variables = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if language in ("py", "python"):
            program = compile(code, page.name, "exec")
        if language == "python":
            capsys.readouterr()
            exec(program, variables)
        if language == "text":
            assert capsys.readouterr().out.split() == code.split()
        for line in re.findall(r"(?m)^magnusgen [^#\n]*", code) if language == "sh" else ():
            subprocess.run([sys.executable, "-m", *line.split()], check=True)
    links = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_generates_and_runs(tmp_path, route):
    source, home = tmp_path / "source", tmp_path / "venv"
    for folder in ("magnusgen", "templates"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    venv.create(home)
    python = home / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    packages = next(home.glob("**/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def run(*words, cwd=tmp_path):
        return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout

    pip, offline = [python, "-I", "-m", "pip"], ["--no-deps", "--no-index", "--no-build-isolation"]
    if route == "wheel":
        run(*pip, "wheel", *offline, source)
        target = next(tmp_path.glob("*.whl"))
    else:
        for words in (["init"], ["add", "."], ["commit", "-m", "Package"]):
            run(
                "git", "-c", "user.name=test", "-c", "user.email=test@localhost", *words, cwd=source
            )
        target = f"git+{source.as_uri()}"
    run(*pip, "install", "--ignore-installed", *offline, target)
    shutil.rmtree(source)
    output = run(
        python.with_name("magnusgen"),
        "run",
        shutil.copy(ROOT / "examples" / "oscillator.py", tmp_path),
    )
    assert "1,000 paths" in output and (packages / "magnusgen" / "py.typed").exists()
    tutorial = re.findall(
        r"(?s)```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8")
    )
    assert "converged: True" in run(python, "-I", "-c", "".join(tutorial))
    field = shutil.copy(ROOT / "examples" / "spinodal.py", tmp_path)
    assert "grid 64×64" in run(python.with_name("magnusgen"), "run", field)
    assert str(packages) in run(python, "-I", "-c", "import magnusgen; print(magnusgen.__file__)")
