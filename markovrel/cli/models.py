"""The commands that describe or solve one model."""

from typing import Annotated

from typer import Argument, Option

from markovrel.api import loading
from markovrel.api.model import Model
from markovrel.api.table import Table, is_workbook
from markovrel.cli.console import app, emit, finish
from markovrel.cli.options import (
    Format,
    Log,
    Measures,
    OneTime,
    Output,
    OutputFile,
    Points,
    Queries,
    Rtol,
    Times,
    model_command,
)
from markovrel.output.tables.findings import Findings, Sheet
from markovrel.support.diagnostics import InputError


@model_command
def check(
    model: Model,
    jumps: Annotated[bool, Option("--jumps", help="Add the jump probabilities.")] = False,
    format: Format = None,
    output: Output = None,
) -> None:
    """Report errors, warnings and a summary."""
    finish(model.check(jumps=jumps), format, output)


@model_command
def solve(
    model: Model,
    measures: Measures = None,
    times: Times = None,
    query: Queries = None,
    points: Points = 11,
    log: Log = False,
    rtol: Rtol = None,
    method: Annotated[
        str,
        Option(metavar="NAME", help="squaring, uniformization, implicit, expm, elimination, gauss-seidel or balls."),
    ] = "auto",
    certify: Annotated[bool, Option("--certify", help="Add proven lower and upper bounds.")] = False,
    format: Format = None,
    output: Output = None,
) -> None:
    """Compute measures. Without -m, those that suit the model."""
    result = model.solve(
        measures, times or None, query=query, points=points, log=log, rtol=rtol, method=method, certify=certify
    )
    finish(result, format, output)


@model_command
def equations(
    model: Model, format: Annotated[str, Option("--format", metavar="text|latex")] = "text", output: Output = None
) -> None:
    """Write the Kolmogorov equations."""
    emit(model.equations(format), output, model._inputs)


@model_command
def formula(
    model: Model,
    measures: Measures = None,
    time: OneTime = None,
    format: Annotated[
        str, Option("--format", metavar="F", help="text, latex, sympy, python, c, matlab or excel.")
    ] = "text",
    values: Annotated[bool, Option("--values", help="Substitute all the file's values.")] = False,
    laplace: Annotated[bool, Option("--laplace", help="Give the Laplace transform.")] = False,
    approx: Annotated[
        list[str] | None, Option(metavar="P1,P2", help="The leading order as these parameters go to 0.")
    ] = None,
    timeout: Annotated[float, Option(metavar="SECONDS", help="The time limit.")] = 60,
    output: Output = None,
) -> None:
    """Derive the closed form of a measure; by default, reliability."""
    from markovrel.api.formula import EXPORTS, export_named

    format, names = "excel" if is_workbook(output) else export_named(format), []
    for measure in measures or ["reliability"]:
        names += [f"probability:{state}" for state in model.states] if measure.lower() == "probabilities" else [measure]
    if len(names) > 1 and format in ("c", "matlab", "excel"):
        raise InputError(f"the {format} export holds one measure", hint="run the command once for each")
    found = [model._formula(name, time, laplace, approx, values, timeout, EXPORTS[format][0]) for name in names]
    if output is not None and is_workbook(output):
        return found[0].save(output)
    emit("\n\n".join(item.export(format) for item in found), output, model._inputs, is_source=format != "text")


@model_command
def draw(
    model: Model,
    output: OutputFile,
    show: Annotated[int | None, Option(metavar="N", help="The greatest number of states to draw.")] = None,
) -> None:
    """Draw the diagram: .svg, .png, .pdf, .dot or .tex (TikZ)."""
    model.draw(output, show=show)


@model_command
def convert(model: Model, output: OutputFile) -> None:
    """Write the model as .mrel, .prism, .csv, .xlsx or .graphml."""
    model.convert(output)


@app.command()
def examples(
    name: Annotated[str | None, Argument(help="The example to print.")] = None,
    format: Format = None,
    output: Output = None,
) -> None:
    """List the shipped models, or print one."""
    if name is not None:
        emit(
            loading.example_text(name).rstrip("\n"),
            output,
            ["example:" + name.removeprefix("example:")],
            is_source=True,
        )
        return
    titles = loading.examples()
    sheet = Sheet(["name", "title"], list(titles.items()))
    finish(
        Table(Findings({"examples": titles}, sheet, [sheet, "Use one as example:NAME in place of a file."])),
        format,
        output,
    )
