"""Runs each page from top to bottom in an empty folder.

A toml or csv block that starts with `# name.ext` is saved under that name. Python blocks share a
namespace. In a console block each `$ kermack` line is run, and the lines after it are its output.
"""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, cli):
    text = page.read_text("utf-8")
    namespace = {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if named := re.match(r"# (\S+\.\w+)\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, namespace)
        elif language == "console":
            for command, shown in re.findall(r"^\$ kermack (.*)\n((?:(?!\$ ).*\n)*)", block, re.M):
                run = cli(*shlex.split(command, comments=True))
                assert run.status == 0, run.err
                printed = " ".join((run.out + run.err).split())
                for line in shown.splitlines():
                    assert line.strip() == "..." or " ".join(line.split()) in printed, command
    for target in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists(), target
