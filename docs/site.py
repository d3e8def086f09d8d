"""What MkDocs adds to the pages: the README, the reference, the gallery's figures and MathML."""

import io
import re
from pathlib import Path

from latex2mathml.converter import convert
from matplotlib.figure import Figure
from mkdocs.structure.files import File

import kermack as km

DOCS = Path(__file__).parent
GALLERY = re.findall(r"^\| `(\w+)` \| ([^|]+) \|", (DOCS / "gallery.md").read_text("utf-8"), re.M)


def _figure(name: str) -> bytes:
    figure, image = Figure((6, 3.2), 90, layout="constrained"), io.BytesIO()
    km.analyze(km.load(name)).plot(figure.subplots(), panel="infected")
    figure.savefig(image, format="png")
    return image.getvalue()


def on_files(files, config):
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    entries = [f"::: kermack.{name}" for name in sorted(km.__all__, key=str.casefold)]
    made = {
        "index.md": readme.replace("](docs/", "]("),
        "reference.md": "\n\n".join(["# Functions and classes", *entries]),
        **{f"images/{name}.png": _figure(name) for name, _ in GALLERY},
    }
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Mathematics is written as GitHub shows it. As MathML, it needs no script."""
    if page.file.src_uri == "gallery.md":
        markdown += "".join(
            f"\n## {name}\n\n{shows}.\n\n![The infected over time](images/{name}.png)\n"
            for name, shows in GALLERY
        )
    block = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
    markdown = block.sub(lambda found: f"<p>{convert(found[1], display='block')}</p>", markdown)
    return re.sub(r"\$`(.+?)`\$", lambda found: convert(found[1]), markdown)
