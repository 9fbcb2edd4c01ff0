"""The fonts of diagrams, the same on every machine: STIX, which comes with matplotlib."""

import base64
import html
import importlib.util
import io
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from markovrel.support.resources import cache_folder


def _font_folder() -> Path:
    """SearchOutcome without loading matplotlib."""
    found = importlib.util.find_spec("matplotlib")
    return Path(found.origin or "" if found else "").parent / "mpl-data" / "fonts" / "ttf"


@contextmanager
def own_fonts() -> Iterator[None]:
    """Point the bundled Fontconfig at matplotlib's fonts, which have Greek and Cyrillic on every machine."""
    folders = [_font_folder()]
    folders += [Path("/usr/share/fonts"), Path("/System/Library/Fonts"), Path(os.environ.get("WINDIR", "/"), "Fonts")]
    before = os.environ.get("FONTCONFIG_FILE")
    with tempfile.TemporaryDirectory() as scratch:
        entries = [f"<dir>{html.escape(str(folder))}</dir>" for folder in folders if folder.is_dir()]
        entries.append(f"<cachedir>{html.escape(str((cache_folder() or Path(scratch)) / 'fonts'))}</cachedir>")
        configuration = Path(scratch, "fonts.conf")
        configuration.write_text(f"<fontconfig>{''.join(entries)}</fontconfig>", "utf-8")
        os.environ["FONTCONFIG_FILE"] = str(configuration)
        try:
            yield
        finally:
            os.environ.pop("FONTCONFIG_FILE")
            os.environ.update({} if before is None else {"FONTCONFIG_FILE": before})


@contextmanager
def without_remarks() -> Iterator[None]:
    """The bundled Fontconfig complains of a newer system's files, straight to the process's standard error."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def with_fonts_inside(svg: bytes) -> bytes:
    """Graphviz places each piece of a label by this font's widths, so in any other the pieces would collide."""
    from fontTools import subset, ttLib

    logging.getLogger("fontTools.subset").setLevel(logging.ERROR)
    text, faces = svg.decode(), ""
    lean = subset.Options(hinting=False, layout_features=[], name_IDs=[0, 1, 2])
    for style, name in (("normal", "STIXGeneral.ttf"), ("italic", "STIXGeneralItalic.ttf")):
        if (_font_folder() / name).is_file():
            font, stream, cutter = (
                ttLib.TTFont(_font_folder() / name, recalcTimestamp=False),
                io.BytesIO(),
                subset.Subsetter(lean),
            )
            cutter.populate(text=html.unescape("".join(re.findall(r">([^<]*)</text>", text))))
            cutter.subset(font)
            font.save(stream)
            data = base64.b64encode(stream.getvalue()).decode()
            faces += f"@font-face{{font-family:STIXGeneral;font-style:{style};src:url(data:font/ttf;base64,{data})}}"
    return text.replace("<g ", f"<style>{faces}</style>\n<g ", 1).encode()
