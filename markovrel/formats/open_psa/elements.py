"""XML to elements that know their place in the file. No entity is expanded, and nothing else is opened."""

import re
from collections.abc import Callable
from typing import Any, NoReturn
from xml.parsers import expat

from markovrel.support.diagnostics import Diagnostic, InputError, Source, Span, suggest
from markovrel.support.files import PathLike, read_bytes, read_source

_ENTITY = re.compile(r"<!--.*?-->|<!\[CDATA\[.*?]]>|&(?!(?:lt|gt|amp|quot|apos);)([^\W\d][\w.-]*);", re.DOTALL)
# Beside these, every definition may have a name and a role.
_ATTRIBUTES = {
    **dict.fromkeys(["opsa-mef", "gate", "basic-event", "house-event", "functional-event", "sequence"], "name"),
    **dict.fromkeys(["branch", "rule", "event-tree", "extern-function", "test-initiating-event"], "name"),
    **dict.fromkeys(["float", "int", "bool", "constant"], "value"),
    "event": "name type",
    "parameter": "name unit",
    "system-mission-time": "unit",
    "atleast": "min",
    "cardinality": "min max",
    "factor": "level",
    "define-parameter": "name role unit",
    "define-CCF-group": "name role model",
    "define-initiating-event": "name event-tree",
    "define-substitution": "name type",
    "define-phase": "name time-fraction",
    "define-extern-library": "name path system decorate",
    "define-extern-function": "name symbol library",
    "test-functional-event": "name state",
    "set-house-event": "name direction",
    "fork": "functional-event",
    "path": "state",
    "include": "file",
}


class XmlElement:
    __slots__ = ("attributes", "children", "label", "span", "tag")

    def __init__(self, tag: str, attributes: dict[str, str], span: Span) -> None:
        self.tag, self.attributes, self.span = tag, attributes, span
        self.children: list[XmlElement] = []  # without its label and its list of attributes
        self.label = ""

    def refuse(self, message: str, hint: str | None = None) -> NoReturn:
        raise InputError(message, self.span, hint)

    def get(self, attribute: str) -> str:
        return self.attributes.get(attribute, "").strip() or self.refuse(f"<{self.tag}> needs a '{attribute}'")

    def whole_number(self, attribute: str) -> int:
        if not re.fullmatch(r"\+?[0-9]{1,9}", text := self.get(attribute)):
            self.refuse(f"the '{attribute}' of <{self.tag}> must be a whole number, not '{text}'")
        return int(text)

    def truth(self) -> bool:
        if (text := self.get("value")).lower() not in ("true", "false", "1", "0"):
            self.refuse(f"'{text}' is neither true nor false")
        return text.lower() in ("true", "1")

    def expect(self, least: int, most: int | None) -> list["XmlElement"]:
        """Its children, if there are that many."""
        count = len(self.children)
        if count < least or (most is not None and count > most):
            wanted = f"at least {least}" if most is None else str(most) if least == most else f"{least} to {most}"
            self.refuse(f"<{self.tag}> takes {wanted} argument{'s' * ((most or least) != 1)}, not {count}")
        return self.children

    def below(self) -> list["XmlElement"]:
        """Itself and all that it holds, each before its children."""
        found = [self]
        for element in found:
            found += element.children
        return found


def read_document(path: PathLike) -> tuple[XmlElement, tuple[Diagnostic, ...]]:
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf)([\w.-]+)""", read_bytes(path), re.IGNORECASE)
    source, warnings = read_source(path, declared[1].decode() if declared else None)
    return parse_document(source), warnings


def _places(data: bytes) -> Callable[[int], int]:
    """From expat's offsets in bytes, which only grow, to those in letters."""
    last = [0, 0]

    def place(offset: int) -> int:
        last[:] = offset, last[1] + len(data[last[0] : offset].decode(errors="ignore"))
        return last[1]

    return int if data.isascii() else place


def parse_document(source: Source) -> XmlElement:
    text = source.text
    data = text.lstrip().encode(errors="replace")
    skipped, place, parser = len(text) - len(text.lstrip()), _places(data), expat.ParserCreate("utf-8")
    open_elements = [XmlElement("", {}, Span(source, 0, 0))]

    def here(length: int) -> Span:
        start = skipped + place(max(parser.CurrentByteIndex, 0))
        return Span(source, start, start + length)

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = XmlElement(tag.rpartition(":")[2], attributes, here(len(tag) + 1))
        if len(open_elements) == 1 and element.tag != "opsa-mef":
            element.refuse(f"an Open-PSA file begins with <opsa-mef>, not <{tag}>")
        if all(outer.tag != "attributes" for outer in open_elements[-2:]):
            known = _ATTRIBUTES.get(element.tag, "name role" if element.tag.startswith("define-") else "").split()
            for name in (name for name in attributes if name not in known and not re.match(r"xmlns|\w+:", name)):
                element.refuse(f"<{tag}> has no attribute '{name}'", suggest(name, known))
        open_elements.append(element)

    def end(_: str) -> None:
        element = open_elements.pop()
        if element.tag == "label":
            open_elements[-1].label = " ".join(element.label.split())
        elif element.tag != "attributes":
            open_elements[-1].children.append(element)

    def letters(found: str) -> None:
        if open_elements[-1].tag == "label":
            open_elements[-1].label += found
        elif not found.isspace() and all(element.tag != "attributes" for element in open_elements):
            open_elements[-1].refuse(f"<{open_elements[-1].tag}> holds the stray text '{found.strip()[:30]}'")

    def entity(name: str, *_: Any) -> NoReturn:
        raise InputError(f"the entity '{name}' is not expanded", here(1), "write its text in its place")

    # With an outside DTD, expat would drop an unknown entity from an attribute in silence.
    for used in _ENTITY.finditer(text) if "&" in text else ():
        if used[1]:
            span = Span(source, *used.span())
            raise InputError(f"the entity '{used[1]}' is not expanded", span, "write its text in its place")
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, letters
    parser.EntityDeclHandler, parser.buffer_text = entity, True
    try:
        parser.Parse(data, True)
    except expat.ExpatError as problem:
        inner = open_elements[-1]
        hint = f"<{inner.tag}> of {inner.span.place} is still open" if inner.tag else None
        raise InputError(f"this is not well-formed XML: {expat.ErrorString(problem.code)}", here(1), hint) from None
    return (open_elements[0].children or open_elements)[0]
