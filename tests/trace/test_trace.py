"""The tracer and its printers."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gpumap.cpu.compiler import compiled, printed
from gpumap.cpu.machine_code import Build, Kernel
from gpumap.trace import operations
from gpumap.trace.control import loop, when
from gpumap.trace.counts import count
from gpumap.trace.memory import Slots, local
from gpumap.trace.operations import Array
from gpumap.trace.tracer import THREAD, trace

PLACES = st.integers(0, 3)
STATEMENT = st.tuples(st.sampled_from(["add", "swap"]), PLACES, PLACES)
STATEMENTS = st.recursive(
    st.lists(STATEMENT, min_size=1, max_size=4),
    lambda body: st.lists(
        STATEMENT | st.tuples(st.sampled_from(["when", "loop"]), PLACES, body),
        min_size=1,
        max_size=4,
    ),
    max_leaves=6,
)


def execute(statements, slots, counter, traced):
    """Place 3 stands for the innermost loop's counter."""
    for name, first, second in statements:
        i = counter if first == 3 else first
        if name == "loop":
            for index in loop(0, 3) if traced else range(3):
                execute(second, slots, index, traced)
        elif name == "when" and traced:
            with when((slots[i] < 20.0).any()):
                execute(second, slots, counter, traced)
        elif name == "when":
            execute(second * bool(slots[i] < 20), slots, counter, traced)
        elif name == "add":
            slots[i] = slots[i] + slots[second]
        else:
            slots[i], slots[second] = slots[second], slots[i]


@settings(max_examples=25)
@given(STATEMENTS)
def test_remembered_loads_are_never_stale(statements):
    def body():
        record, slots = Slots(Array(4, "record", label="x")), local(4)
        slots.copy(record)
        execute(statements, slots, 0, traced=True)
        record.copy(slots)

    start = [1.0, 3.0, 7.0, 19.0]
    expected = start.copy()
    execute(statements, expected, 0, traced=False)
    code = printed(body)
    for build in Build:
        workspace = code.shape.new_workspace()
        workspace[:4] = np.array(start)[:, None]
        Kernel(compiled(code, build))(workspace, np.zeros((1, 1)), np.zeros(1), 0)
        assert list(workspace[:4, 0]) == expected


def test_unused_work_is_dropped_and_loops_are_counted():
    def body():
        x = Slots(Array(9, "record", label="x"))
        local(1).set(x[0] / x[1])
        for k in loop(0, 5):
            for j in loop(0, k):
                x[k] = x[k] + x[j] * x[j]

    program = trace(body, THREAD)
    assert count(program) == (10, 30)
    known = {*operations.PURE, *operations.READS, *operations.EFFECTS} - {"div"}
    assert {operation.name for operation in program.operations()} <= known
