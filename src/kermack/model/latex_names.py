"""The name in the model that a LaTeX symbol stands for."""

from __future__ import annotations

import re
from collections.abc import Collection

from kermack.model.grammar import GREEK, canonical, spelled_out
from kermack.model.source import Words, texts

ACCENTS = ("\\hat", "\\bar", "\\tilde")
TEXT = "\\text"  # every command that makes one name of its letters is read as this one


def is_greek(text: str) -> bool:
    return text[0] == "\\" and text[1:].removeprefix("var") in GREEK


def flat(words: Words) -> str:
    """Without braces and fonts, so that `{\\text{I}}_{h}` and `I_h` are the same."""
    return "".join(text for text in texts(words) if text not in ("{", "}", TEXT))


class Names:
    """The model's names, found also where `β_1` or `beta1` is given for `\\beta_1`."""

    def __init__(self, parameters: Collection[str], commands: Collection[str]) -> None:
        self.parameters, self._commands = set(parameters), commands
        self.declared: dict[str, str] = {}  # with the arguments of each, as in f(S,I)
        self.compartments: set[str] = set()
        self._alike: dict[str, list[str]] = {}
        for name in parameters:
            self._alike.setdefault(self._key(name), []).append(name)

    def _plain(self, name: str) -> str:
        """A variant letter is the letter, unless the text has both."""
        return re.sub(
            r"var(epsilon|phi|theta|rho|sigma|pi|kappa)",
            lambda found: found[0] if f"\\{found[1]}" in self._commands else found[1],
            name,
        )

    def _key(self, name: str) -> str:
        return self._plain(spelled_out(name)).replace("_", "")

    def known(self, written: str) -> str | None:
        name = canonical(written)
        for spelling in (name, self._plain(name)):
            if spelling in self.parameters or spelling in self.declared:
                return spelling
        # `\\beta_1` may be beta1, but the product `\\beta S` is never beta_S.
        alike = [n for n in self._alike.get(self._key(name), []) if "_" in name or "_" not in n]
        return alike[0] if len(alike) == 1 else None

    def __call__(self, written: str) -> str:
        return self.known(written) or self._plain(canonical(written))
