import re

from hypothesis import given
from hypothesis import strategies as st

from kermack.formats.markup import as_latex, as_markdown

TEXTS = st.text("ab1 _*|\\{}$%&#^~<>[]`\n-", min_size=1, max_size=12)


def test_numbers_and_gaps():
    rows = [["β", 1.5e-7, None], ["b", -1234567.8, float("nan")]]
    assert as_markdown(["name", "r_0", "x"], rows).splitlines() == [
        "| name | r_0 | x |",
        "| --- | --: | --: |",
        "| β | 1.5e-07 |  |",
        "| b | -1234568 |  |",
    ]
    assert r"$\beta$ & $1.5 \times 10^{-7}$ &  \\" in as_latex(["name", "r_0", "x"], rows)


@given(TEXTS)
def test_text_is_rendered_as_it_was_given(text):
    from markdown_it import MarkdownIt

    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(as_markdown(["h"], [[text]]))
    _, cell = (token for token in tokens if token.type == "inline")
    assert {child.type for child in cell.children} <= {"text"}
    assert "".join(child.content for child in cell.children) == " ".join(text.split())


@given(TEXTS)
def test_latex_holds_no_command_of_the_users(text):
    row = as_latex(["h"], [[text]]).splitlines()[4].removesuffix(r" \\")
    rest = re.sub(r"\\[&%$#_{}]|\\text[a-z]+\{\}|\{[\[*]?\}", "", row)
    assert not set(rest) & set("\\&%$#_{}^~<>|[*")
