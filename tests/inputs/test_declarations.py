"""All that mentions a setting comes from its declaration."""

import json
import runpy
import tomllib
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import jsonschema
import pytest

from gpumap.cli.main import main
from gpumap.inputs import library
from gpumap.inputs.schema import schema
from tests.support import ROOT


def test_the_manual_and_the_schema_are_those_of_the_declarations():
    for path, text in runpy.run_path(str(ROOT / "docs/update.py"))["texts"]().items():
        assert path.read_text(encoding="utf-8") == text, "run python docs/update.py"


@pytest.mark.parametrize("preset", library.preset_names())
def test_new_names_a_schema_that_the_preset_meets(preset, capsys):
    assert main(["new", preset]) == 0
    text = capsys.readouterr().out
    address = urlparse(text.splitlines()[0].removeprefix("#:schema "))
    named = json.loads(Path(url2pathname(address.path)).read_text(encoding="utf-8"))
    jsonschema.validate(tomllib.loads(text), named)


@pytest.mark.parametrize(
    "keys",
    [{"tmax": 1}, {"integrator": "euler"}, {"ld_power": 17}, {"outputs": {"a": {"most": "x"}}}],
)
def test_the_schema_refuses_what_the_reader_refuses(keys):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"model": {"name": "henon-heiles"}, "run": keys}, schema())
