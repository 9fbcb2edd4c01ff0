"""The ways to make a Model."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

from markovrel.analysis.hierarchy.solver import attach_solvers
from markovrel.analysis.instance import Instance
from markovrel.api.arguments import Names, Settings, as_list
from markovrel.api.model import Model
from markovrel.api.table import NO_INPUTS, Inputs, Table
from markovrel.expressions.expr import Expr
from markovrel.formats.tables.writing import Sheet
from markovrel.language.expansion.components import with_files
from markovrel.language.given.settings import (
    with_down,
    with_meant_states,
    with_start,
    with_statement,
    with_values,
    written_value,
)
from markovrel.language.given.typed_values import refuse_bare_values, unit_in
from markovrel.language.given.values import read_value
from markovrel.language.syntax.parse import parse_model
from markovrel.model import spec
from markovrel.output.tables.findings import Findings
from markovrel.statespace.build import Budget
from markovrel.support.choices import choosing
from markovrel.support.diagnostics import InputError, LimitError, Source, whole
from markovrel.support.files import (
    PathLike,
    locate,
    plain_lines,
    read_bytes,
    read_source,
    shipped_files,
    standard_components,
)
from markovrel.support.limits import MAX_FILE_BYTES
from markovrel.support.options import command, flag
from markovrel.support.units import HOURS, model_unit_named

if TYPE_CHECKING:
    import networkx

States = str | int | Iterable[Any] | None
_TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".ods")
PRISM_ENDINGS = (".prism", ".sm", ".pm", ".nm")
_OPEN_PSA = (".xml", ".mef", ".opsa")
_TREES = (".dft", *_OPEN_PSA)
_NO_MODELS = {
    ".tmr": f"a network goes to {command('tmr')}",
    ".graphml": "in Python, pass networkx.read_graphml(FILE) to markovrel.from_networkx; "
    "for the links of a network, write 'network NAME from FILE' in a model",
    **dict.fromkeys([".csl", ".props", ".pctl"], f"give the model, and this file after {flag('--properties')}"),
    **dict.fromkeys([".tra", ".sta", ".lab"], "PRISM's explicit format is not read; give the .prism or .sm model"),
    **dict.fromkeys(
        [".mod", ".sure", ".ast"], "SURE and ASSIST files are not read; write the edges as 'a -> b : rate'"
    ),
    ".jani": "JANI is not read; give the model in the PRISM language",
    ".mat": "a MATLAB file is not read; save the matrix as .csv, or pass it to markovrel.from_matrix",
}


def _model(
    found: spec.Spec,
    inputs: Inputs = NO_INPUTS,
    properties: Any = None,
    *,
    set: Settings | None = None,
    down: States = None,
    initial: States = None,
    max_states: int | str | None = None,
    reduce: bool = True,
) -> Model:
    max_states = None if max_states is None else int(read_value(max_states, "h", flag("--max-states"), 0))
    if max_states is not None and max_states < 1:
        raise InputError(f"the limit on states must be at least 1, not {max_states}")
    found = found if down is None else with_down(found, down, partial(_condition, found))
    found = found if initial is None else with_start(found, initial)
    set = {} if set is None else dict(set)
    refuse_bare_values(found, set)
    changed, names = with_values(found, set) if set else (found, frozenset())
    instance = Instance(changed, Budget(max_states, reduce), names, prepare=attach_solvers)
    if changed.is_table and not any(isinstance(line, spec.Initial) for line in changed.statements):
        inputs = replace(inputs, start=_assumed_start(instance))
    return Model(instance, inputs, properties)


def _assumed_start(instance: Instance) -> str:
    from markovrel.statespace.start_check import likelier_start

    chain = instance.chain()
    start = chain.names[chain.initial.states[0]]
    if instance.system.has_down and (other := likelier_start(chain, instance.valuation)):
        message = (
            f"{instance.spec.name} gives no start: its first state is '{start}', but '{other}' looks like the start"
        )
        raise InputError(message, hint=f"give {flag('--initial', other)} or {flag('--initial', start)}")
    return start


def load(
    path: PathLike | Sequence[PathLike],
    *,
    set: Settings | None = None,
    params: PathLike | None = None,
    properties: PathLike | None = None,
    down: States = None,
    initial: States = None,
    unit: str | None = None,
    top_event: str | None = None,
    state: Names | None = None,
    encoding: str | None = None,
    sheet: Names | None = None,
    columns: Mapping[str, str] | None = None,
    histogram: str | None = None,
    max_states: int | str | None = None,
    reduce: bool = True,
) -> Model:
    """Read a model from a file.

    Parameters
    ----------
    path : str, path or list
        A file in the model language (.mrel) or PRISM's, a table, a fault tree (.dft, .xml, .mef, .opsa), or
        ``"example:NAME"``. A list holds the files of one Open-PSA model.
    set : mapping, optional
        Values of parameters and constants, as for `Model.set`. A constant that has none needs one here.
    params : str or path, optional
        A table of such values.
    properties : str or path, optional
        A file of PRISM properties, which `Model.solve` then answers by default.
    down : str or list of str, optional
        The down states, a label or a condition, in the place of the file's own.
    initial : str, optional
        The initial state or distribution, in the place of the file's own.
    unit : str, optional
        The unit of the bare numbers in a file that names none. With ``"step"``, they are probabilities.
    top_event : str, optional
        The gate of a fault tree that is the system's failure. By default, the file's own top event.
    state : str or list of str, optional
        States whose names are meant, though they look like slips for others.
    encoding : str, optional
        The code page of files that are not Unicode, such as ``"cp1250"``.
    sheet : str or list of str, optional
        The sheets of a workbook to read.
    columns : mapping, optional
        For a role in a table, such as ``"rate"``, the heading of its column.
    histogram : {"values", "weights"}, optional
        What the bins of an Open-PSA histogram hold.
    max_states : int, optional
        A limit on the size of any chain.
    reduce : bool
        Whether to lump like parts, and to solve independent modules apart.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    InputError
        If the file cannot be read, has a mistake, or has two meanings. The message gives the place.

    Examples
    --------
    >>> markovrel.load("example:tmr", set={"c": 0.999}).parameters["c"]
    0.999
    """
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise InputError("the list of files is empty")
    first, *more = paths
    with choosing(encoding, sheet, columns, histogram) as chosen:
        found = with_files(read_spec(first, unit, top_event, more=more), read_spec, [os.path.realpath(locate(first))])
        found, headings, asked = with_meant_states(found, as_list(state)), dict(chosen.headings), None
        if params is not None:
            from markovrel.formats.tables.parameters import read_parameters

            values: dict[str, Any]
            values, notes = read_parameters(params, unit_in(found))
            found = replace(found, warnings=(*found.warnings, *notes))
            set = {**values, **({} if set is None else set)}  # type: ignore[dict-item]
        if properties is not None:
            from markovrel.analysis.asking.properties import read_properties
            from markovrel.formats.prism.read import with_definitions

            definitions, asked = read_properties(properties)
            found = with_definitions(found, definitions)
        found = replace(found, warnings=tuple(dict.fromkeys([*found.warnings, *chosen.guesses])))
        files = [file for file in (first, params, properties) if file is not None] + [file for file, _ in found.files]
        inputs = Inputs(tuple(files), chosen.headings | headings)
        return _model(found, inputs, asked, set=set, down=down, initial=initial, max_states=max_states, reduce=reduce)


def is_imported(path: PathLike) -> bool:
    """Return whether the file's name says that it is not in the model language."""
    return locate(path).suffix.lower() in (*_TABLES, *PRISM_ENDINGS, *_TREES, *_NO_MODELS)


def read_spec(
    path: PathLike,
    unit: str | None = None,
    top_event: str | None = None,
    *,
    links_in: str | None = None,
    more: Sequence[PathLike] = (),
) -> spec.Spec:
    """Return the statements of a file in any format that is read, or with ``links_in`` those of a network.

    ``more`` are the other files of an Open-PSA model.
    """
    for file in (path, *more) if more else ():
        if locate(file).suffix.lower() not in _OPEN_PSA:
            raise InputError(
                f"only an Open-PSA model may be several files, and {file} does not end in {', '.join(_OPEN_PSA)}",
                hint=f"give one model; {command('compare')} and {command('plot')} take several",
            )
    if links_in is not None:
        from markovrel.formats.networks import links_spec

        return replace(links_spec(path, links_in), checksum=hashlib.sha256(read_bytes(path)).hexdigest())
    suffix = locate(path).suffix.lower()
    if top_event is not None and suffix not in _TREES:
        raise InputError(
            f"{flag('--top-event')} is for fault trees ({', '.join(_TREES)})",
            hint=f"for other models, use {flag('--down')}",
        )
    if unit is not None and model_unit_named(unit) is None:
        raise InputError(f"unknown time unit '{unit}'", hint=f"use one of {', '.join(HOURS)}, or step")
    if suffix in _TABLES or (suffix in (".txt", ".dat") and _holds_only_a_table(path)):
        from markovrel.formats.tables.models import table_spec

        found = table_spec(path, unit and model_unit_named(unit))
    elif suffix in PRISM_ENDINGS:
        from markovrel.formats.prism.read import prism_spec

        found = prism_spec(*read_source(path))
    elif suffix in _OPEN_PSA:
        from markovrel.formats.open_psa.read import open_psa_spec

        found = open_psa_spec([path, *more], top_event)
    elif suffix == ".dft":
        from markovrel.formats.galileo.read import galileo_spec

        found = galileo_spec(*read_source(path), top_event)
    elif suffix in _NO_MODELS:
        raise InputError(f"{path} is not a model that this can read", hint=_NO_MODELS[suffix])
    else:
        found = parse_model(*read_source(path))
    if locate(path).is_file():  # a pipe can be read only once
        found = replace(found, checksum=hashlib.sha256(read_bytes(path)).hexdigest())
    own = [line.name for line in found.statements if isinstance(line, spec.Unit)]
    if unit is not None and own and model_unit_named(own[0]) != model_unit_named(unit):
        raise InputError(f"{path} gives its own unit, {own[0]}, and another would change what its numbers mean")
    if unit is None or own:
        return found
    return with_statement(found, spec.Unit(unit, is_imposed=True, span=whole(flag("--unit"), unit)))


def _holds_only_a_table(path: PathLike) -> bool:
    """Every model in the language has an arrow or a part."""
    sign_of_a_model = r"->|→|\bpart\b|\binitial\b|\.connect(s\(|ed\b)"
    return locate(path).is_file() and not re.search(sign_of_a_model, read_source(path)[0].text)


def _condition(model: spec.Spec, given: Any) -> Expr:
    """In the model language, or else in PRISM's, where it may name labels."""
    has_parts = any(isinstance(line, spec.PartLine) for line in spec.walk(model.statements))
    try:
        if has_parts or not (isinstance(given, str) and '"' in given):
            return written_value(given, flag("--down"))
    except InputError as problem:
        if not isinstance(given, str) or not (model.name.lower().endswith(PRISM_ENDINGS) or {*given} & {*'"&|!'}):
            raise problem from None
    from markovrel.formats.prism.read import condition_in

    return condition_in(model, whole(flag("--down"), given).source)


def parse(text: str, *, set: Settings | None = None, max_states: int | str | None = None, reduce: bool = True) -> Model:
    """Read a model from text in the model language.

    Parameters
    ----------
    text : str
        The model. Statements are parted by line ends or semicolons.
    set : mapping, optional
        Values of parameters and constants, as for `Model.set`.
    max_states : int, optional
        A limit on the size of any chain.
    reduce : bool
        Whether to lump like parts, and to solve independent modules apart.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    InputError
        If the text has a mistake. The message gives the place.

    Examples
    --------
    >>> float(markovrel.parse("down: failed; ok -> failed : 1/(2 day)").solve("mttf"))
    48.0
    """
    if not isinstance(text, str):
        raise InputError("parse takes the text of a model", hint="for a file, use load")
    if len(text) > MAX_FILE_BYTES:
        raise LimitError(f"the text is longer than the limit of {MAX_FILE_BYTES // 10**6} MB")
    found = with_files(parse_model(Source("<text>", plain_lines(text))), read_spec)
    return _model(found, Inputs(tuple(file for file, _ in found.files)), set=set, max_states=max_states, reduce=reduce)


def from_networkx(
    graph: "networkx.DiGraph", *, rate: str = "rate", down: States = None, initial: States = None
) -> Model:
    """Make a model from a directed graph.

    Parameters
    ----------
    graph : networkx.DiGraph
        Its nodes may have ``down``, ``initial``, ``labels`` and ``caption``, as in `Model.graph`.
    rate : str
        The attribute of the edges that holds the rate: a number, or an expression whose names become
        parameters.
    down, initial
        The down states and the start, in the place of those that the nodes give.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    InputError
        If the graph is not directed, or an edge has no rate.

    Examples
    --------
    >>> import networkx
    >>> graph = networkx.DiGraph([("ok", "failed", {"rate": 0.25})])
    >>> float(markovrel.from_networkx(graph, down="failed").solve("mttf"))
    4.0
    """
    from markovrel.formats.graphs import graph_spec

    return _model(graph_spec(graph, rate), down=down, initial=initial)


def from_network(graph: "networkx.Graph", terminals: Sequence[Any] | None = None) -> Model:
    """Make a model from the graph of a network, whose links and nodes can fail.

    Parameters
    ----------
    graph : networkx.Graph
        Each edge has ``rate`` or ``mttf``, and if wanted ``repair_rate`` or ``mttr``. A node with those can fail too.
        The edges of a directed graph are one-way links, and those of a multigraph may be parallel.
    terminals : sequence, optional
        The system is up while the first of these nodes reaches the others. By default, every node must reach every
        other.

    Returns
    -------
    Model
        The checked model, whose network is named ``net``.

    Raises
    ------
    InputError
        If an edge has no failure rate, or a terminal is not in the graph.

    Examples
    --------
    >>> import networkx
    >>> line = networkx.Graph([("a", "b", {"mttf": 100}), ("b", "c", {"mttf": 100})])
    >>> round(float(markovrel.from_network(line, ["a", "c"]).solve("mttf")), 6)
    50.0
    """
    from markovrel.formats.networks import network_spec

    return _model(network_spec(graph, terminals))


def from_matrix(
    matrix: Any,
    *,
    states: Sequence[Any] | None = None,
    down: States = None,
    initial: States = None,
    unit: str | None = None,
) -> Model:
    """Make a model from a generator, or from a matrix of rates.

    Parameters
    ----------
    matrix : array_like, sparse array, SymPy matrix or pandas.DataFrame
        Row i and column j hold the rate from state i to state j.
    states : sequence, optional
        The names of the states. By default a frame's labels, or else 0, 1 and so on.
    down : str, int or list, optional
        The down states.
    initial : str, int or vector, optional
        The initial state or distribution. By default the first state.
    unit : str, optional
        The unit of time. By default the hour. With ``"step"``, the matrix holds the probabilities of one step.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    InputError
        If the matrix is not square, or its diagonal does not suit its rows.

    Examples
    --------
    >>> float(markovrel.from_matrix([[-0.25, 0.25], [0, 0]], down=1).solve("mttf"))
    4.0
    """
    from markovrel.formats.graphs import matrix_spec

    return _model(matrix_spec(matrix, states, unit), down=down, initial=initial)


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
