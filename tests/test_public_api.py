import doctest
import inspect
import re
from pathlib import Path

import pytest

import kermack as km

PUBLIC = {name: getattr(km, name) for name in km.__all__}
ERRORS = ("KermackError", "InputError", "NotApplicable", "ComputationError")


def test_each_public_name_is_in_the_manual():
    page = (Path(__file__).parent.parent / "docs/api.md").read_text("utf-8")
    named = set(re.findall(r"`(\w+)[`(]", page))
    assert [name for name in km.__all__ if name not in named] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in ERRORS])
def test_a_docstring_has_each_parameter_and_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(thing := PUBLIC[name])
    assert set(re.findall(r"^    (\w+): ", text, re.M)) == set(inspect.signature(thing).parameters)
    example = doctest.DocTestParser().get_doctest(text, dict(PUBLIC), name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
