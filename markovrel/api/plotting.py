"""Curves of one model or several."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from markovrel.analysis.planning.solution import simulation_shortfalls
from markovrel.api.arguments import Names, Solving, Times, as_list
from markovrel.api.methods.base import ModelBase
from markovrel.api.notices import announce
from markovrel.api.table import CHART_KINDS, show_chart
from markovrel.expressions.arithmetic import exact_value
from markovrel.language.given.values import grid
from markovrel.model.questions.display import read_units
from markovrel.output.charts.curves import time_chart
from markovrel.studies.curves import curves
from markovrel.support.diagnostics import InputError
from markovrel.support.files import PathLike
from markovrel.support.options import flag
from markovrel.support.outputs import check_output, suffix_of
from markovrel.support.units import unit_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Models = ModelBase | Iterable[ModelBase] | Mapping[str, ModelBase]
_LOG_START = 1e-4  # a logarithmic axis that is given only its end starts at this share of it


def _labelled(models: Models) -> list[tuple[str, ModelBase]]:
    """Each model with the first kind of label that tells all apart: titles, the names of the files, or numbers."""
    if isinstance(models, Mapping):
        return list(models.items())
    listed = [models] if isinstance(models, ModelBase) else list(models)
    names = [model._instance.system.name for model in listed]
    for labels in ([model.title or Path(name).stem for model, name in zip(listed, names)], names):
        if len(set(labels)) == len(listed):
            return list(zip(labels, listed))
    return [(f"{name} ({i})", model) for i, (name, model) in enumerate(zip(names, listed), 1)]


def plot(
    models: Models,
    measure: Names | None = None,
    t: Times | None = None,
    path: PathLike | None = None,
    *,
    query: Names | None = None,
    points: int = 201,
    log: bool = False,
    log_y: bool | None = None,
    label: Names | None = None,
    title: bool = True,
    width: float | str | None = None,
    ax: "Axes | None" = None,
    in_: Names | None = None,
    rtol: float | None = None,
    method: str = "auto",
    seed: int = 0,
    timeout: float = 60,
    jobs: int = 1,
    scheduler: str | None = None,
) -> "Axes | None":
    """Plot measures of one model or several against time.

    Parameters
    ----------
    models : Model, list of Model, or mapping from label to Model
        The models.
    measure : str or list of str, optional
        The measures. By default ``"reliability"``.
    t : float, str or sequence
        A grid such as ``"0..10yr"``, or only its end, in the first model's unit.
    path : str or path, optional
        A file that ends in .svg, .png or .pdf.
    query : str or list of str, optional
        PRISM properties to draw, in which the time is written ``t``.
    points : int
        The number of times in the grid.
    log : bool
        Whether the time axis is logarithmic.
    log_y : bool, optional
        Whether the other axis is. By default the values decide.
    label : str or list of str, optional
        A name for each curve, or for each model.
    title : bool
        Whether to show the model's title.
    width : float or str, optional
        The width on the page: inches, or a text such as ``"89mm"``.
    ax : matplotlib.axes.Axes, optional
        Axes to draw on.
    in_ : str or list of str, optional
        Units in which to show the values.
    rtol, method, seed, timeout, jobs, scheduler
        How the numbers are found, as in `Model.solve`.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes, unless only a file was asked for.

    Raises
    ------
    InputError
        If a measure does not depend on time, or ``t`` is no stretch of finite times.

    Examples
    --------
    >>> designs = {name: markovrel.load(f"example:{name}") for name in ("unit", "tmr")}
    >>> markovrel.plot(designs, "unreliability", "1yr", "designs.svg")
    """
    from markovrel.api.pictures import read_width

    labelled = _labelled(models)
    if not labelled:
        raise InputError("there is no model to plot")
    first = labelled[0][1]
    inputs = [file for _, model in labelled for file in model._inputs.files]
    if path is not None:
        suffix_of(check_output(path, inputs), CHART_KINDS, "the plot")
    names, page_width = as_list(label), read_width(width)
    if len(names) == len(labelled) > 1:
        labelled = [(name, model) for name, (_, model) in zip(names, labelled)]
        names = []
    times = first._times(first._or_mission(t), points, log) or []
    if len(times) == 1 and 0 < times[0] < math.inf:
        end = exact_value(times[0])
        times = [*grid(end * exact_value(_LOG_START) if log else 0, end, points, log, flag("-t"))]
    drawn = []
    for name, model in labelled:
        scale = unit_value(first.unit, model.unit)
        in_its_unit = [time if time == math.inf else exact_value(time) * scale for time in times]
        with Solving(rtol, method, seed, timeout, jobs, scheduler).sharing_batches() as options:
            measures = model._measures(measure, query)[0] or ["reliability"]
            answers, warnings = curves(model._instance, measures, in_its_unit, options)
        announce(warnings)
        announce(simulation_shortfalls(answers), about_accuracy=True)
        drawn.append((name if len(labelled) > 1 else "", model.unit, answers))
    units = read_units(as_list(in_), [answer.query for *_, answers in drawn for answer in answers])
    chart = time_chart(drawn, first.title if title and len(labelled) == 1 and ax is None else "", log, units)
    if names and len(names) != len(chart.lines):
        raise InputError(f"{len(names)} labels do not suit {len(chart.lines)} curve(s)", hint="give one for each")
    lines = [replace(line, label=name) for line, name in zip(chart.lines, names)] or chart.lines
    chart = replace(chart, lines=lines, width=page_width, log_y=chart.log_y if log_y is None else log_y)
    return show_chart(chart, path, ax, inputs)
