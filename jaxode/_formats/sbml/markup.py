"""The text of an SBML file, cut down to what has a bearing on its equations before libsbml sees it.

So a slip in a drawing, a note or an annotation refuses no file. Lines keep their numbers.
"""

import re
from pathlib import Path
from xml.parsers import expat

from ..._core import limits
from ..tables.text import decode, read_bytes

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)")
# These draw a model, group its parts, or give bounds of fluxes and uncertainties of values.
_DESCRIPTIVE = ("layout", "render", "groups", "fbc", "distrib")
_OF_THE_EQUATIONS = ("qual", "multi", "spatial", "arrays", "dyn")  # whatever a file's `required` says
_REMARKS = ("notes", "annotation", "message")
_ATTRIBUTE = re.compile(rb"""\s([^\s=<>]+)\s*=\s*("[^"]*"|'[^']*')""")
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")


def _package_of(namespace: str) -> str | None:
    match = _PACKAGE.match(namespace)
    return match[1] if match else None


class _Scanner:
    """Finds the ranges of bytes to leave out, and the packages that are used."""

    def __init__(self, source: bytes, path: Path) -> None:
        self.source, self.path = source, path
        self.omitted: list[tuple[int, int]] = []
        self.used: dict[str, int] = {}  # the first line of each package
        self.optional: set[str] = set()  # the packages that the file says are not required
        self._scopes: list[dict[str, str]] = [{}]  # for each open element, the namespace of each prefix
        self._omitting: tuple[int, int] | None = None  # the depth and the first byte of an element that is left out
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
        parser.StartDoctypeDeclHandler = self._doctype
        try:
            parser.Parse(source, True)
        except expat.ExpatError as error:
            raise ValueError(f"{path} is not well-formed XML: {error}. Export it again.") from None

    def _doctype(self, *_: object) -> None:
        raise ValueError(f"{self.path} has a DOCTYPE, which SBML does not allow. Remove it.")

    def _tag_end(self, start: int) -> int:
        tag = _TAG.match(self.source, start)
        return tag.end() if tag else start

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        declared = {key[6:]: value for key, value in attributes.items() if key.partition(":")[0] == "xmlns"}
        scope = self._scopes[-1] | declared if declared else self._scopes[-1]
        self._scopes.append(scope)
        # libsbml recurses over the elements, and would crash on a file nested too deeply.
        limits.require(f"nested elements in {self.path}", len(self._scopes), limits.XML_DEPTH, "Simplify its formulas.")
        if self._omitting:
            return
        start, line = self._parser.CurrentByteIndex, self._parser.CurrentLineNumber
        prefix, _, local = name.rpartition(":")
        package = _package_of(scope.get(prefix, ""))
        if package:
            self.used.setdefault(package, line)
        if package not in (None, "comp") or local in _REMARKS:
            self._omitting = len(self._scopes), start
        elif "/symbols/distrib/" in attributes.get("definitionURL", ""):
            raise ValueError(
                f"{self.path}, line {line}: a formula draws a random number, by the SBML package `distrib`. Put a "
                "parameter in its place, and give that its values with `replace`."
            )
        elif any(":" in key for key in attributes):
            self._omit_attributes(start, line, scope)

    def _omit_attributes(self, start: int, line: int, scope: dict[str, str]) -> None:
        """Those of packages other than `comp`, with the declarations of their namespaces."""
        for match in _ATTRIBUTE.finditer(self.source, start, self._tag_end(start)):
            prefix, _, local = match[1].decode().rpartition(":")
            package = _package_of(scope.get(local if prefix == "xmlns" else prefix, "")) if prefix else None
            if package is None:
                continue
            if local == "required" and match[2][1:-1].strip() in (b"false", b"0"):
                self.optional.add(package)
            elif prefix != "xmlns" and local != "required":
                self.used.setdefault(package, line)
            if package != "comp":
                self.omitted.append(match.span())

    def _leave(self, _: str) -> None:
        if self._omitting and self._omitting[0] == len(self._scopes):
            start = self._omitting[1]
            end = self._tag_end(start)
            if self.source[end - 2 : end] != b"/>":
                end = self._tag_end(self._parser.CurrentByteIndex)
            self.omitted.append((start, end))
            self._omitting = None
        self._scopes.pop()


def _without(source: bytes, ranges: list[tuple[int, int]]) -> str:
    parts, position = [], 0
    for start, end in sorted(ranges):
        parts += [source[position:start], b"\n" * source.count(b"\n", start, end)]
        position = end
    return b"".join([*parts, source[position:]]).decode()


def essential_text(path: Path) -> tuple[str, set[str]]:
    """The file in core SBML and `comp` alone, and the packages that it uses. Any other in its equations is refused."""
    if path.is_file():
        limits.require(f"bytes in {path}", path.stat().st_size, limits.SBML_BYTES, "Split the model.")
    raw = read_bytes(path)
    limits.require(f"bytes in {path}", len(raw), limits.SBML_BYTES, "Split the model.")
    text, _ = decode(raw, str(path), None)
    # The text is decoded already, so the file's own declaration of its encoding no longer holds.
    source = re.sub(r"^\s*(<\?xml.*?\?>)?", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1).encode()
    found = _Scanner(source, path)
    for package, line in found.used.items():
        if package in _OF_THE_EQUATIONS or package not in (*_DESCRIPTIVE, *found.optional, "comp"):
            raise ValueError(
                f"{path}, line {line}: the model uses the SBML package `{package}`, which jaxode cannot represent. "
                "Export it as differential equations in core SBML."
            )
    text = _without(source, found.omitted)
    if "comp" not in found.used:
        text = re.sub(
            r"""\s(xmlns:\w+\s*=\s*["'][^"']*/comp/version\d+["']|\w+:required\s*=\s*["']\w*["'])""", "", text
        )
    return text, set(found.used)
