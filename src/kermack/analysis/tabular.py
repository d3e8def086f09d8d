"""Results that are also a table."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from kermack.formats.atomic import write_text
from kermack.formats.markup import as_latex, as_markdown
from kermack.formats.spreadsheet import write_csv
from kermack.result import Result, plain

if TYPE_CHECKING:
    import pandas

Table = tuple[list[str], Iterable[Sequence[Any]]]  # a header and rows


class Tabular(Result):
    _index: ClassVar[str | None] = None  # the column that names the rows

    def _table(self) -> Table:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        return plain({key: value for key, value in vars(self).items() if not key.startswith("_")})

    def to_pandas(self) -> pandas.DataFrame:
        import pandas

        header, rows = self._table()
        frame = pandas.DataFrame(list(rows), columns=header)
        return frame.set_index(self._index) if self._index else frame

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_csv(path, *self._table())

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as text, which is also written to `path` if one is given."""
        return _saved(as_markdown(*self._table()), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """A `tabular` that needs no package. It is also written to `path` if one is given."""
        return _saved(as_latex(*self._table()), path)


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text
