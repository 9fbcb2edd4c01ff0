"""The ways to make a Model."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from markovrel.analysis.hierarchy.solver import attach_solvers
from markovrel.analysis.instance import Instance
from markovrel.api.arguments import Names, Settings, as_list
from markovrel.api.file_formats import PRISM_ENDINGS, read_spec
from markovrel.api.model import Model
from markovrel.api.table import NO_INPUTS, Inputs
from markovrel.expressions.expr import Expr
from markovrel.language.expansion.components import with_files
from markovrel.language.given.settings import (
    with_down,
    with_meant_states,
    with_start,
    with_values,
    written_value,
)
from markovrel.language.given.typed_values import refuse_bare_values, unit_in
from markovrel.language.given.values import read_value
from markovrel.language.syntax.parse import parse_model
from markovrel.model import spec
from markovrel.statespace.build import Budget
from markovrel.support.choices import choosing
from markovrel.support.diagnostics import InputError, LimitError, Source, whole
from markovrel.support.files import (
    PathLike,
    locate,
    plain_lines,
)
from markovrel.support.limits import MAX_FILE_BYTES
from markovrel.support.options import flag

if TYPE_CHECKING:
    import networkx

States = str | int | Iterable[Any] | None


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
