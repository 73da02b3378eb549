"""Runs a test in a process of its own, where the real CuPy has the simulated driver."""

import importlib
import importlib.util
import json
import shutil
import sys

import pytest


def _in_own_process(function, cards, environment):
    from harness.cuda.tools import find_tool
    from tests.support import finish, start_cli

    if not (importlib.util.find_spec("cupy") and shutil.which("g++") and find_tool("cuobjdump")):
        pytest.skip("the simulated driver needs CuPy, g++ and cuobjdump")
    environment = environment | {"SIMULATED_CARDS": json.dumps(cards)}
    words = function.__module__, function.__name__
    status, out, err = finish(start_cli(*words, module=__name__, env=environment))
    if "No module named 'distributed'" in err:
        pytest.skip("needs distributed")
    assert status == 0 and "Exception ignored" not in err, out + err


def on_cards(*cards, **environment):
    """Each card is a dictionary of the keys of `Card`. The test is given the `Driver`."""

    def decorate(function):
        def test():
            _in_own_process(function, cards, environment)

        test.body = function
        return test

    return decorate


if __name__ == "__main__":
    from harness.cuda.driver import install_from_environment

    driver = install_from_environment()
    getattr(importlib.import_module(sys.argv[1]), sys.argv[2]).body(driver)
