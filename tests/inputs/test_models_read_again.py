"""A model that is read again is not parsed again, yet no reader sees what another has changed."""

import pytest

import gpumap
from gpumap.inputs.model import read_system


def decay():
    return {"flow": ["-k*x"], "variables": ["x"], "parameters": {"k": 2}, "define": {"y": "2*x"}}


def test_a_system_shares_its_formulas_but_none_of_its_tables():
    first = read_system(decay())
    document = repr(first.document)
    first.parameters["k"] = 3
    first.document["flow"].append("x")
    first.definitions.clear()
    second = read_system(decay())
    assert second.formulas is first.formulas
    assert second.parameters == {"k": 2} and "y" in second.definitions
    assert repr(second.document) == document


def test_an_edited_table_is_read_anew():
    table = decay()
    first = read_system(table)
    table["flow"][0] = "-k*x^3"
    assert read_system(table) != first
    assert read_system(decay()) == first


def test_the_order_of_the_parameters_counts():
    for names in ("ab", "ba"):
        table = {"flow": ["a*x + b"], "variables": ["x"], "parameters": dict.fromkeys(names, 1)}
        assert list(read_system(table).parameters) == list(names)


def test_a_table_that_holds_itself_is_refused():
    table = decay()
    table["define"]["z"] = table
    with pytest.raises(gpumap.InputError, match=r"model\.define"):
        read_system(table)
