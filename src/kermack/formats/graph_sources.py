"""Whatever a user gives as a network's edges, as a Graph."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Set
from typing import Any

from kermack.errors import InputError, SourceLocation
from kermack.formats.graph import Graph
from kermack.formats.graph_choices import KEYS, Choices, GraphBuilder
from kermack.formats.graph_gml import read_gml
from kermack.formats.graph_lists import read_edge_list
from kermack.formats.graph_matrix_market import read_matrix_market
from kermack.formats.graph_objects import from_object
from kermack.formats.graph_pajek import read_pajek
from kermack.formats.graph_xml import read_xml
from kermack.formats.kinds import MATRIX_MARKET, PAJEK, graph_format
from kermack.formats.reference import FileReference, as_reference
from kermack.formats.text import decode, read_bytes, read_start

_XML = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(graphml|gexf)\b)")
_GML = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE | re.IGNORECASE)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?:iso|windows|cp|latin)[\w-]+)""", re.I)


def read_graph(
    edges: Any,
    *,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | bool | None = None,
    directed: bool | None = None,
    repeats: str | None = None,
    id: str | None = None,
) -> Graph:
    """A graph to use in several networks.

    Args:
        edges: An edge list, GraphML, GEXF, GML, Pajek or Matrix Market file, gzipped or not; or a
            NetworkX graph, an adjacency matrix, a data frame or a list of pairs.
        source: A column, by header or by position from 1.
        target: Likewise.
        weight: A column, an edge attribute, or True for a matrix's values. Without it every edge
            counts the same.
        directed: Whether an edge leads only from its source to its target.
        repeats: "count" weighs a pair by how often it is listed.
        id: The node attribute to take names from.

    Examples:
        >>> read_graph([("a", "b"), ("b", "c")]).size
        3
    """
    options = (source, target, weight, directed, repeats, id)
    return as_graph(edges, None, **dict(zip(KEYS, options, strict=True)))


def as_graph(given: Any, place: SourceLocation | None = None, **options: Any) -> Graph:
    """As `read_graph`, with errors at `place`. A file's own options join those given here."""
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(given, Graph):
        if options:
            cause = f"'{next(iter(options))}' does not apply to a graph that is already read"
            raise InputError(cause, "Pass it to kermack.read_graph.", place)
        return given
    if isinstance(given, Set):  # NetworkX's graph.edges, which is also a mapping
        given = list(given)
    reference = as_reference(given)
    if reference is None:
        return from_object(given, Choices(**options, place=place))
    return _from_file(reference, options, reference.place or place)


def _from_file(
    reference: FileReference, options: Mapping[str, Any], place: SourceLocation | None
) -> Graph:
    for key in options.keys() & reference.options.keys():
        raise InputError(f"'{key}' is given twice", "Keep one.", place)
    options = {**reference.options, **options}
    choices = Choices(**{key: options[key] for key in KEYS if key in options}, place=place)
    read = _reader(reference)
    if read is None:
        return read_edge_list(reference, choices)
    reference.allow([*KEYS, "encoding"])
    file, data = str(reference.path), read_bytes(reference.path)
    text, note = decode(data, file, options.get("encoding") or _declared_encoding(data))
    builder = GraphBuilder(choices, SourceLocation(file), notes=[note] if note else [])
    read(text, builder, file)
    return builder.graph()


def _reader(reference: FileReference) -> Callable[[str, GraphBuilder, str], None] | None:
    """By content, and failing that by name. None for a table."""
    start = read_start(reference.path, 20_000)
    head = start.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    suffixes = {suffix.lower() for suffix in reference.path.suffixes[-2:]}
    if _XML.match(head):
        return read_xml
    if (kind := graph_format(head, reference.path)) in (PAJEK, MATRIX_MARKET):
        return read_pajek if kind == PAJEK else read_matrix_market
    if (kind is None and _GML.search(head)) or ".gml" in suffixes:
        return read_gml
    return read_xml if suffixes & {".graphml", ".gexf"} else None


def _declared_encoding(data: bytes) -> str | None:
    """XML names its code page, which is better than a guess. Valid UTF-8 is taken as such."""
    if declared := _DECLARED.match(data):
        try:
            data.decode("utf-8")
        except UnicodeDecodeError:
            return declared[1].decode()
    return None
