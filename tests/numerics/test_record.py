"""A slip in a record field, a control or a role is an error, and never a silent zero."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpumap.inputs.plug_ins import plugged_in
from gpumap.numerics.record import STATUS_ROW, TIME_ROW, Layout, Owner, Place, Record
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.megno import SUMS as MEGNO_SUMS
from gpumap.trace.operations import SINGLE
from tests.support import HENON_HEILES, run, section

OWN = Owner("mean")
SUMS, EMPTY, FORGOTTEN = OWN.field("sums"), OWN.field("empty"), OWN.field("forgotten")


def run_with(read, fields=None):
    class Mean(Indicator):
        @classmethod
        def of_size(cls, size):
            return [cls("mean", "mean", 0)]

        def fields(self, design):
            return fields or {SUMS: 2, EMPTY: 0}

        def values(self, sample):
            return [read(sample)]

    with plugged_in(Mean):
        return run(HENON_HEILES, section(2, 2), t_max=1, indicators="mean,megno")


def test_a_declared_field_starts_as_zero():
    assert (run_with(lambda x: x.record[SUMS][1] + 1.0)["mean"] == 1).all()


@pytest.mark.parametrize(
    ("read", "error", "words"),
    [
        (lambda x: x.record.mean_sum.get(), AttributeError, "mean_sum"),
        (lambda x: x.record["sums"].get(), DeclarationError, "sums"),
        (lambda x: x.record[FORGOTTEN].get(), DeclarationError, "mean.forgotten"),
        (lambda x: x.record[EMPTY].get(), IndexError, "mean_empty"),
        (lambda x: x.record[SUMS][2], IndexError, "mean_sums has no slot 2"),
        (lambda x: x.record[SUMS].part(1, 2)[1], IndexError, "mean_sums has no slot 2"),
        (lambda x: x.record[SUMS].write([1.0] * 3, x.due), IndexError, "mean_sums has no slot 2"),
        (lambda x: x.record[SUMS].set(1.0), DeclarationError, "mean_sums lacks its mask"),
        (lambda x: x.record[SUMS].row(1, 1).fill(0.0), DeclarationError, "lacks its mask"),
        (lambda x: setattr(x.record, "mean_sums", 1.0), AttributeError, "mean_sums"),
        (lambda x: x.orbit.controls.tolerence, AttributeError, "tolerence"),
        (lambda x: x.orbit.controls[OWN.control("gain")], DeclarationError, "mean.gain"),
        (lambda x: x.design.extras(OWN.role("term")), DeclarationError, "mean.term"),
    ],
)
def test_a_slip_is_an_error_while_tracing(read, error, words):
    with pytest.raises(error, match=words):
        run_with(read)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"sums": 2}, "no record field"),
        ({Owner("megno").field("sums"): 4}, "megno.sums is declared twice"),
        ({MEGNO_SUMS: 3}, "megno.sums is given 3 and 4 slots"),
        ({OWN.field("a; b"): 1}, "letters, digits"),
    ],
)
def test_declarations_that_clash_are_refused(fields, words):
    with pytest.raises(DeclarationError, match=words):
        run_with(lambda sample: sample.time, fields)


@given(st.lists(st.tuples(st.integers(0, 4), st.sampled_from(Place), st.booleans()), max_size=12))
def test_a_layout_gives_each_row_to_one_field_and_lanes_the_first_rows(declared):
    widths = {
        OWN.field(f"f{i}", place=place, is_narrow=is_narrow): width
        for i, (width, place, is_narrow) in enumerate(declared)
    }
    layout = Layout.of(widths, {x for x in widths if x.is_narrow})
    rows = np.arange(layout.size)[:, None]
    record = layout.on_host(rows)
    assert (record.status.item(), record.time.item()) == (STATUS_ROW, TIME_ROW)
    fields = [Record.status, Record.time, *widths]
    assert sorted(row for x in fields for row in record[x].flat) == list(rows.flat)
    assert all((x in record) == (width > 0) for x, width in widths.items())
    copied = [(row, kind) for run, kind in layout.rows_by_precision for row in run]
    assert [row for row, _ in copied] == list(range(layout.size_of(Place.LANE)))
    narrow = [row for x in layout.fields_in(Place.LANE) if x.is_narrow for row in record[x].flat]
    assert [row for row, kind in copied if kind == SINGLE] == narrow
