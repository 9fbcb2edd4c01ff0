"""HTML. Templates escape all text; only pictures and mathematics that are made here pass as markup."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any
from xml.etree import ElementTree

import jinja2
from markupsafe import Markup

from markovrel.formats.tables.writing import Sheet
from markovrel.output.tables.findings import cell_text

_MOST_ROWS = 200


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("markovrel.output.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["cell"] = cell_text
    environment.globals["most_rows"] = _MOST_ROWS
    return environment


def page(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


def tables_as_html(shown: Sequence[Sheet | str]) -> str:
    return page("tables.html", shown=shown).strip()


def inline_svg(picture: bytes) -> Markup:
    text = picture.decode()
    return Markup(re.sub(r"(?s)<metadata>.*?</metadata>|<!--.*?-->", "", text[text.index("<svg") :]))


def mathml(latex: str) -> Markup:
    from latex2mathml.converter import convert_to_element

    root = convert_to_element(r"\displaystyle " + latex)
    for words in root.iter("mtext"):  # the converter leaves TeX's escapes in text
        words.text = re.sub(r"\\([_%#$])", r"\1", words.text or "")
    text = ElementTree.tostring(root, encoding="unicode")
    return Markup(re.sub(r"&amp;(#x[0-9A-Fa-f]+;)", r"&\1", text))  # the converter writes its signs as entities


def formula_mathml(latex_rows: Sequence[str]) -> list[Markup]:
    return [mathml(row.replace("&", " ")) for block in latex_rows for row in block.split("\\\\\n")]
