"""The example files that ship with the package."""

from typing import Literal, overload

from markovrel.api.table import Table
from markovrel.formats.tables.writing import Sheet
from markovrel.output.tables.findings import Findings
from markovrel.support.files import (
    read_source,
    shipped_files,
    standard_components,
)


@overload
def examples(*, table: Literal[False] = False) -> dict[str, str]: ...
@overload
def examples(*, table: Literal[True]) -> Table: ...
def examples(*, table: bool = False) -> dict[str, str] | Table:
    """List the shipped files.

    Parameters
    ----------
    table : bool
        Whether to return a Table, which prints as the command does.

    Returns
    -------
    dict or Table
        The title of each file, by the name that follows ``example:``.

    Examples
    --------
    >>> markovrel.examples()["tmr"]
    'Triple modular redundancy with repair'
    """
    found = {}
    for name, path in shipped_files().items():
        lines = path.read_text("utf-8").splitlines()
        titles = [line.split('"')[1] for line in lines if line.startswith('title "')]
        found[name] = (titles or lines)[0].strip('#/", ')
    sheet = Sheet(["name", "title"], list(found.items()))
    shown: list[Sheet | str] = [sheet, "Use one as example:NAME in place of a file."]
    shown.append(f"The standard components can be printed by name too: {', '.join(standard_components())}.")
    return Table(Findings({"examples": found}, sheet, shown)) if table else found


def example_text(name: str) -> str:
    """Return the text of a shipped file.

    Parameters
    ----------
    name : str
        Its name, with or without ``example:``.

    Returns
    -------
    str
        The text, to read or to copy and change.

    Raises
    ------
    InputError
        If no file has that name.

    Examples
    --------
    >>> "three -> two" in " ".join(markovrel.example_text("tmr").split())
    True
    """
    return read_source("example:" + name.removeprefix("example:"))[0].text
