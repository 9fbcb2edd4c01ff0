"""Curves of one model or several on one chart."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from markovrel.api.model import Model, Names
from markovrel.api.notices import announce
from markovrel.api.table import CHART_KINDS, save_chart
from markovrel.expressions.arithmetic import exact_value
from markovrel.language.values import grid
from markovrel.output.charts.curves import time_chart
from markovrel.studies.curves import curves
from markovrel.support.diagnostics import InputError
from markovrel.support.files import PathLike, check_output, suffix_of
from markovrel.support.units import unit_value


def _labelled(models: Model | Iterable[Model] | Mapping[str, Model]) -> list[tuple[str, Model]]:
    if isinstance(models, Mapping):
        return list(models.items())
    listed = [models] if isinstance(models, Model) else list(models)
    names = [model._instance.system.name for model in listed]
    for labels in ([model.title or Path(name).stem for model, name in zip(listed, names)], names):
        if len(set(labels)) == len(listed):
            return list(zip(labels, listed))
    return [(f"{name} ({i})", model) for i, (name, model) in enumerate(zip(names, listed), 1)]


def plot(
    models: Model | Iterable[Model] | Mapping[str, Model],
    measure: Names | None,
    t: Any,
    path: PathLike,
    *,
    query: Names | None = None,
    points: int = 201,
    log: bool = False,
    log_y: bool | None = None,
) -> None:
    """Write a chart as .svg, .png or .pdf. ``t`` is a grid, or its end, in the first model's unit.

    A mapping gives each model its label. ``log`` makes the time axis logarithmic, and ``log_y`` the other;
    by default the values decide that.
    """
    labelled = _labelled(models)
    if not labelled:
        raise InputError("there is no model to plot")
    first, inputs = labelled[0][1], [file for _, model in labelled for file in model._inputs]
    suffix_of(check_output(path, inputs), CHART_KINDS, "the plot")
    times = first._times(t, points, log) or []
    if len(times) == 1 and 0 < times[0] < math.inf:
        end = exact_value(times[0])
        times = [*grid(end * exact_value(1e-4) if log else 0, end, points, log, "-t")]
    drawn = []
    for label, model in labelled:
        own = [time if time == math.inf else exact_value(time) * unit_value(first.unit, model.unit) for time in times]
        answers, warnings = curves(model._instance, model._measures(measure, query)[0] or ["reliability"], own)
        announce(warnings)
        drawn.append((label * (len(labelled) > 1), model.unit, answers))
    chart = time_chart(drawn, first.title * (len(labelled) == 1), log)
    save_chart(chart if log_y is None else replace(chart, log_y=log_y), path, inputs)
