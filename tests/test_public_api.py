import re
from pathlib import Path

import kermack as km


def test_each_public_name_imports_and_is_in_the_manual():
    page = (Path(__file__).parent.parent / "docs/api.md").read_text("utf-8")
    named = set(re.findall(r"`(\w+)[`(]", page))
    assert [name for name in km.__all__ if name not in named] == []
    assert all(getattr(km, name).__doc__ for name in km.__all__)
