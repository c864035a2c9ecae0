"""Each place where `native/` relies on numba's internals. Run these first with a new numba."""

import os
import pickle

import numba
import numpy as np
import psutil
import pytest

import magnusgen as mg
from magnusgen.runtime.module.job import Control
from magnusgen.runtime.native import inner, pipeline
from magnusgen.runtime.native.arrays import Vector
from magnusgen.runtime.native.intrinsics import call_for_float
from magnusgen.runtime.native.jit import address_of, addressed, entry, kernel, shared
from magnusgen.runtime.native.tracing import compiling
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.native.workspace import scratch
from reference import run_python


def count_calls(monkeypatch, cls, *names):
    """Return a list that gains a method's name whenever numba calls it."""
    calls = []
    for name in names:
        method = vars(cls)[name]

        def spy(*arguments, name=name, method=method):
            calls.append(name)
            return method(*arguments)

        monkeypatch.setattr(cls, name, spy)
    return calls


def test_an_inner_function_is_left_for_its_outermost_caller_to_optimise(monkeypatch):
    hooks = {"_optimize_functions", "_optimize_final_module", "_finalize_final_module"}
    hooks |= {"add_linking_library"}
    calls = count_calls(monkeypatch, inner._InnerLibrary, *hooks)
    flags = count_calls(monkeypatch, pipeline._QuickFlags, "values")

    @kernel
    def innermost(x, unused):
        return x + 1

    @kernel
    def middle(x):
        return 2 * innermost(x, x)

    outer = numba.njit(lambda x: middle(x))
    assert outer(2.0) == 6
    assert set(calls) == hooks and flags
    (code,) = outer.inspect_llvm().values()
    definitions = [x for x in code.splitlines() if x.startswith("define") and "innermost" in x]
    assert len(definitions) == 1 and " internal " in definitions[0]


def test_the_quick_flags_equal_numba_s():
    quick, plain = pipeline._QuickFlags(), numba.core.compiler.Flags()
    quick.no_compile = plain.no_compile = True
    assert quick.values() == plain.values()


def test_scratch_on_the_heap_is_freed_by_every_return():
    @kernel
    def fill(count, leaves_early):
        room = scratch(count)
        for i in range(count):
            room[i] = i
        if leaves_early:
            return room[count // 2]
        return room[count // 3]

    call = numba.njit(lambda count, leaves_early: fill(count, leaves_early))
    count = 6 * 2**19  # 25 MB
    assert (call(count, True), call(count, False)) == (count // 2, count // 3)
    before = psutil.Process().memory_info().rss
    for repeat in range(40):
        call(count, repeat % 2 == 0)
    assert psutil.Process().memory_info().rss - before < 5 * 8 * count


def test_a_record_s_type_is_the_same_object_after_the_cache():
    assert pickle.loads(pickle.dumps(Control.numba_type)) is Control.numba_type
    assert numba.typeof(Control()) is Control.numba_type
    assert Control.numba_type.name == "Control"


def test_a_shared_formula_runs_in_python_and_in_numba():
    @shared
    def square(x):
        return x * x

    assert square(3.0) == numba.njit(lambda x: square(x))(3.0) == 9


def doubled(facts, x):
    x.store(0, x.load(0) * 2)


def test_a_trace_takes_its_own_few_passes(monkeypatch):
    hooks = {"_optimize_functions", "_optimize_final_module"}
    calls = count_calls(monkeypatch, compiling._TracedLibrary, *hooks)
    monkeypatch.setattr(compiling, "write_entry", lambda *entry: None)
    x = np.ones(WIDTH)
    compiling.run_traced(doubled, os.urandom(8), WIDTH, x)
    assert set(calls) == hooks and (x == 2).all()


def test_a_kernel_is_called_by_its_address():
    @addressed
    def last(x: Vector) -> float:
        return x[-1]

    @entry
    def call(address, x):
        return call_for_float(address, (x,))

    assert call(address_of(last), np.arange(4.0)) == 3


def test_python_s_call_of_step_compiles_no_wrapper():
    module = mg.build(mg.System(-1, name="called from Python"))
    assert module.step([1], 0, 1, [0], module.parameters()) == pytest.approx(np.exp(-1))
    assert not module.step.overloads


OVERRUNS = """
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native.arrays import Vector
from magnusgen.runtime.native.intrinsics import call_for_float
from magnusgen.runtime.native.jit import address_of, addressed, entry, kernel
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.workspace import scratch
import numpy as np

@kernel
def past_scratch(i):
    room = scratch(3)
    room[i] = 1.0
    return room[0]

@addressed
def past_argument(x: Vector) -> float:
    return x[3]

@entry
def nested(i):
    return past_scratch(i)

@entry
def by_address(address, x):
    return call_for_float(address, (x,))

def past_vector(facts, x):
    x.store(0, x.load(0))

for call in (
    lambda: nested(3),
    lambda: by_address(address_of(past_argument), np.zeros(9)[:3]),
    lambda: run_traced(past_vector, None, 4, np.zeros(9)[:3]),
):
    try:
        call()
    except IndexError:
        print("caught")
"""


def test_the_switch_for_bounds_checks_reaches_every_kind_of_kernel():
    assert run_python(OVERRUNS, NUMBA_BOUNDSCHECK=1).split() == ["caught"] * 3
