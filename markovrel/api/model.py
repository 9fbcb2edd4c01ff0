"""Model: everything that can be asked of one system."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from markovrel.analysis.asking.questions import queries_for, questions_for, usual_questions
from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.solution import (
    accuracy_warnings,
    model_warnings,
    refuse_if_order_matters,
    simulation_shortfalls,
    solve,
)
from markovrel.api.notices import announce
from markovrel.api.solving import Solving, read_solving, sharing_batches
from markovrel.api.table import CHART_KINDS, NO_INPUTS, Inputs, Result, Table, show_chart
from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Undefined
from markovrel.language.given.typed_values import refuse_bare_values
from markovrel.language.given.values import (
    grid,
    items_of,
    joined_thousands,
    read_times,
    split_list,
    thousands_in_doubt,
    whole_number,
)
from markovrel.model.questions.answer import Options, Plan, method_named
from markovrel.model.questions.closed_form import FormulaMethod, FormulaRequest
from markovrel.model.questions.display import read_units
from markovrel.model.questions.query import Question, Time
from markovrel.output.charts.curves import time_chart
from markovrel.output.tables.verdicts import missed_requirements
from markovrel.studies.assessment import Verdict, assess, read_target, required_measures
from markovrel.studies.curves import curves
from markovrel.support.diagnostics import Diagnostic, InputError
from markovrel.support.files import PathLike
from markovrel.support.limits import MAX_FORMULA_STATES
from markovrel.support.options import flag
from markovrel.support.outputs import check_output, suffix_of, write_whole
from markovrel.support.units import unit_value

if TYPE_CHECKING:
    from markovrel.api.decisions import Sweep
    from markovrel.api.formula import Formula
    from markovrel.studies.variation import Variation

Names = str | Iterable[str]


def as_list(names: Names | None) -> list[str]:
    if not isinstance(names, Iterable | None):
        raise InputError(f"a name or a list of names belongs here, not {names!r}")
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _listed(names: Names | None, option: str) -> list[str]:
    """The items of an option that may be repeated, and may hold several with commas."""
    return [name for text in as_list(names) for name in split_list(text, option)]


class Model:
    """Made by ``load``, ``parse``, ``from_networkx`` or ``from_matrix``. It never changes."""

    def __init__(self, instance: Instance, inputs: Inputs = NO_INPUTS, properties: Any = None) -> None:
        self._instance, self._inputs, self._properties = instance, inputs, properties
        self._announced: set[Diagnostic] = set()
        if not instance.system.variables:
            instance.chain()  # its errors belong to loading; rules wait until it is known what to explore

    def _announce(self, found: Iterable[Diagnostic]) -> None:
        fresh = [item for item in found if item not in self._announced]
        self._announced.update(fresh)
        announce(fresh)

    @property
    def title(self) -> str:
        return self._instance.system.title

    @property
    def unit(self) -> str:
        """The unit of every time and rate, in and out."""
        return self._instance.system.unit

    @property
    def parameters(self) -> dict[str, float | None]:
        """The value of each parameter; None where it has none yet."""
        return {
            name: None if isinstance(v, Undefined) else float(v)
            for name, v in self._instance.valuation.parameters().items()
        }

    @property
    def states(self) -> list[str]:
        return list(self._instance.listable_chain("listing the states").names)

    def set(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A new model with other values: numbers, or texts such as ``"1/8 h"`` and ``"2*a"``."""
        given = {**({} if values is None else values), **named}
        refuse_bare_values(self._instance.spec, given)
        return Model(self._instance.with_values(given), self._inputs, self._properties)

    def check(self, *, jumps: bool = False) -> Table:
        """The size of the graph, the parameters and the warnings; with ``jumps``, the jump probabilities."""
        from markovrel.analysis.graphs import summarise
        from markovrel.output.tables.summary import summary_findings

        return self._table(summary_findings(summarise(self._instance, with_jumps=jumps)))

    def _table(self, findings: Any) -> Table:
        self._announce(findings.warnings)
        return Table(findings, self._inputs)

    def _times(self, t: Any, points: int = 11, log: bool = False) -> list[Time] | None:
        return read_times(t, self.unit, points, log)

    def times(self, t: Any) -> list[float]:
        """The times that a text such as ``"1 day, 1 yr"`` stands for, in the model's unit."""
        return [float(time) for time in self._times(t) or ()]

    def _one_time(self, t: Any) -> Time | None:
        times = self._times(t)
        if times is not None and len(times) != 1:
            raise InputError(f"this takes one time, not {len(times)}")
        return times and times[0]  # type: ignore[return-value]

    def _or_mission(self, t: Any) -> Any:
        """A static tree names no time, and the tools that write such trees take a year."""
        return "1 yr" if t is None and self._instance.spec.is_static_tree else t

    def _measures(self, measure: Names | None, query: Names | None = None) -> tuple[list[Any], list[Diagnostic]]:
        """The measures and properties that can be answered, and why any other property cannot."""
        measures: list[Any] = as_list(measure)
        if self._instance.spec.is_static_tree and not (measures or query or self._properties):
            return ["unavailability"], []
        if not query and (measures or not self._properties):
            return measures, []
        from markovrel.analysis.asking.properties import parse_properties

        properties = parse_properties(as_list(query)) if query else self._properties
        refusals = list(properties.refusals)
        for item in properties.accepted:
            try:
                queries_for(self._instance, [item], self._instance.valuation.with_stand_ins())
                measures.append(item)
            except InputError as problem:
                refusals += problem.diagnostics
        if not measures:
            raise InputError(refusals)
        self._announce(refusals)
        return measures, refusals

    def _one_value(
        self,
        measure: str | None,
        query: Names | None,
        t: Any,
        options: Options,
        firsts: Mapping[str, Any] | None = None,
    ) -> "Variation":
        from markovrel.api.decisions import of_one_value, with_open_values

        measures, refusals = self._measures(measure, query)
        if refusals:
            raise InputError(
                "this takes one measure or property, and there are several", hint=f"name one with {flag('--query')}"
            )
        return of_one_value(
            with_open_values(self._instance, firsts or {}), measures, self._one_time(self._or_mission(t)), options
        )

    def solve(
        self,
        measure: Names | None = None,
        t: Any = None,
        *,
        query: Names | None = None,
        points: int = 11,
        log: bool = False,
        certify: bool = False,
        plan: bool = False,
        require: Names | None = None,
        in_: Names | None = None,
        part: str | None = None,
        **solving: Unpack[Solving],
    ) -> Result:
        """The values of one measure or several, at the time or times ``t``.

        ``t`` is a number, a sequence, or a text such as ``"10yr"``, ``"inf"`` or ``"0..1e4"``, a grid
        of ``points``. ``query`` takes PRISM properties. With neither, the usual measures are chosen.
        ``plan`` adds which methods were used, and why. ``rtol`` is the accuracy, and ``method`` names a method.
        A simulation takes a ``seed`` and a ``timeout`` in seconds, and runs on Dask with ``jobs`` or ``scheduler``.
        The studies take those six too.
        ``require`` takes texts such as ``"pfh < 10 FIT"`` and ``"SIL 3"``, and ``in_`` the units to show values in.
        ``part`` asks about one independent part.
        """
        model = self._of_part(part)
        instance, times = model._instance, self._times(self._or_mission(t), points, log)
        measures, refusals = model._measures(measure, query)
        texts = as_list(require)
        needed = required_measures(instance, texts, measures)
        method = read_solving(**solving)[0].method
        asked = questions_for(instance, needed, times) if needed else usual_questions(instance, times, method)
        units = read_units(as_list(in_), [question.query for question in asked])
        with sharing_batches(solving) as options:
            solution = solve(instance, asked, replace(options, certify=certify, plan=Plan() if plan else None))
            verdicts = assess(instance, texts, times, options, solution.answers, measures)
            model._refuse_doubtful_verdicts(verdicts, t, points, log, options, measures)
        missed = accuracy_warnings(solution.answers)
        self._announce(solution.warnings)
        announce(missed, about_accuracy=True)
        announce(unmet := missed_requirements(verdicts, self.unit))
        warnings = [*solution.warnings, *refusals, *missed, *unmet]
        return Result(replace(solution, warnings=warnings, is_complete=not refusals), self._inputs, verdicts, units)

    def _refuse_doubtful_verdicts(
        self, verdicts: Sequence[Verdict], t: Any, points: int, log: bool, options: Options, measures: Sequence[Any]
    ) -> None:
        """A verdict must not depend on whether "50,500" is one time or two."""
        typed = items_of(t) if verdicts and t is not None else []
        joined = [joined_thousands(own) if isinstance(own, str) else own for own in typed]
        for text in (own for own, other in zip(typed, joined) if isinstance(own, str) and own != other):
            texts, times = [own.text for own in verdicts], self._times(joined, points, log)
            others = assess(self._instance, texts, times, replace(options, plan=None), (), measures)
            if [own.met for own in others] != [own.met for own in verdicts]:
                raise thousands_in_doubt(text)

    def _of_part(self, part: str | None) -> "Model":
        return self if part is None else Model(self._instance.of_part(part), self._inputs)

    def equations(
        self,
        format: str = "text",
        *,
        matrix: bool = False,
        steady: bool = False,
        keep: Names | None = None,
        part: str | None = None,
    ) -> str:
        """The Kolmogorov equations, as ``text`` or ``latex``; with ``steady``, the balance equations.

        ``matrix`` writes them with the generator, ``keep`` for a ladder of any length, and ``part`` for one part.
        """
        from markovrel.analysis.formulas.equations import equations_of
        from markovrel.output.formulas.reading import equations_as

        if format.lower() not in ("text", "latex"):
            raise InputError(f"unknown format '{format}'", hint="use text or latex")
        instance = self._of_part(part)._instance
        steps, warnings = equations_of(instance, matrix=matrix, steady=steady, keep=_listed(keep, flag("--keep")))
        self._announce(warnings)
        return equations_as(format.lower(), steps, instance.system.definitions)

    def generator(self) -> Any:
        """The generator Q as a SymPy matrix, with a row and a column for each of ``states``, in that order."""
        from markovrel.analysis.formulas.equations import generator_of

        return generator_of(self._instance)

    def formula(
        self,
        measure: Names = "reliability",
        t: Any = None,
        *,
        laplace: bool = False,
        approx: Names | None = None,
        terms: int = 1,
        derivative: str | None = None,
        values: bool = False,
        timeout: float = 60,
        format: str = "text",
        digits: int | None = None,
        expand: bool = False,
        steps: bool = False,
        keep: Names | None = None,
        part: str | None = None,
        method: str = "auto",
    ) -> "Formula":
        """The closed form of one measure or several. Parameters that were set are substituted; with ``values``, all.

        ``t="inf"`` gives the limit, ``laplace`` the transform, and ``derivative`` the slope by a parameter or by t.
        ``approx`` gives the first ``terms`` as its items go to 0 together: ``"λ"``, ``"1-c"``, ``"1/δ"`` or ``"t"``.
        ``format`` is the export to prepare; any other is arranged on demand.
        ``digits`` rounds, ``expand`` replaces defined names, and ``steps`` shows the derivation.
        ``keep`` leaves constants open, and ``part`` asks about one independent part.
        """
        from markovrel.analysis.formulas.keeping import kept_constants
        from markovrel.api.formula import Formula, parameter_named, small_quantity

        model = self._of_part(part)
        instance, names = model._instance, []
        kept = kept_constants(instance, _listed(keep, flag("--keep")))
        for name in as_list(measure):
            is_each = name.lower() == "probabilities" and not kept and len(model.states) <= MAX_FORMULA_STATES
            names += [f"probability:{state}" for state in model.states] if is_each else [name]
        queries = queries_for(instance, names)
        self._announce(model_warnings(instance, [Question(query, []) for query in queries]))
        for query in queries:
            refuse_if_order_matters(instance, query, self._one_time(t) if query.takes_time else None)
        request = FormulaRequest(
            queries[0],
            laplace=laplace,
            small=tuple(dict.fromkeys(small_quantity(instance, typed) for typed in _listed(approx, flag("--approx")))),
            use_values=values,
            expand=expand,
            digits=digits,
            with_steps=steps,
            keep=kept,
            method=method_named(method, FormulaMethod),
            terms=whole_number(terms, flag("--terms")),
            derivative=None
            if derivative is None
            else parameter_named(instance, derivative, "the variable of a derivative"),
        )
        requests = [
            replace(request, query=query, time=self._one_time(t) if query.takes_time else None) for query in queries
        ]
        return Formula(instance, requests, timeout, format, self._inputs.files)

    def graph(self) -> Any:
        """A ``networkx.DiGraph``. Edges have ``rate`` and ``expression``; nodes have ``down`` and more."""
        from markovrel.analysis.graphs import whole_graph
        from markovrel.formats.graphs import as_networkx

        if self._instance.system.events or self._instance.system.phases:
            announce(["the graph leaves out the model's periodic moves and phases"])
        return as_networkx(whole_graph(self._instance))

    def draw(
        self,
        path: PathLike | None = None,
        *,
        as_: str | None = None,
        part: str | None = None,
        gate: str | None = None,
        depth: int | None = None,
        show: int | None = None,
        full: bool = False,
        values: bool = False,
        t: Any = None,
        keep: Names | None = None,
        direction: str | None = None,
        title: bool = True,
        width: float | str | None = None,
    ) -> str | None:
        """Write the diagram as .svg, .png, .pdf, .dot or .tex. Without a path, return it as SVG.

        ``as_`` is ``blocks``, ``tree`` or ``states``; a model of parts is drawn as blocks where they can show it.
        ``part`` draws one part, ``gate`` what is under one ``let``, and ``depth`` that many levels of gates.
        A dense graph is simplified, unless ``full``; ``show`` is the greatest number of states. ``values`` shows
        numbers, ``t`` shades the states by their probabilities, and ``keep`` names a constant that stays a symbol.
        """
        from markovrel.api.pictures import PICTURE_KINDS, model_drawing, read_style, read_view
        from markovrel.output.diagrams.dot import picture_of
        from markovrel.studies.figures.choices import FigureRequest

        kind = (
            "svg" if path is None else suffix_of(check_output(path, self._inputs.files), PICTURE_KINDS, "the diagram")
        )
        kept = tuple(_listed(keep, flag("--keep")))
        request = FigureRequest(show, full, values, self._one_time(t), kept, read_view(as_), part, gate, depth)
        drawing, warnings = model_drawing(self._instance, request, read_style(direction, title, width))
        picture = picture_of(drawing.scene, kind)
        self._announce(warnings)
        if path is None:
            return picture.decode()
        write_whole(path, picture, self._inputs.files)
        return None

    def sketch(self, *, as_: str | None = None, part: str | None = None, draft: bool = False) -> dict[str, Any]:
        """The diagram for an editor: its ``svg``, and by the ids in that, the ``lines`` of the file and the ``states``.

        A state has its place in columns and rows, with y upward; ``step`` is one of each in the view box's units.
        The last sketch's layout is kept where it still reads well. With ``draft`` it is kept to save a search even
        where it does not, and ``is_draft`` says so.
        """
        from markovrel.api.pictures import model_sketch

        return model_sketch(self._instance, as_, part, draft)

    def overview(self) -> dict[str, Any]:
        """What a front end can offer: ``parameters``, ``measures`` and the ``usual`` ones, ``parts`` and ``views``."""
        from markovrel.api.overview import overview_of

        return overview_of(self._instance) | {"files": [file for file, _ in self._instance.spec.files]}

    def _own_warnings(self, variation: "Variation") -> list[Diagnostic]:
        """Those of the model at its own values, which a study may not need to be valid."""
        try:
            return model_warnings(self._instance, variation.asked, variation.options.method)
        except InputError:
            return list(self._instance.system.warnings)

    def sweep(
        self,
        measure: Names | None = None,
        t: Any = None,
        *,
        vary: Mapping[str, Any],
        query: Names | None = None,
        points: int = 11,
        log: bool = False,
        in_: Names | None = None,
        **solving: Unpack[Solving],
    ) -> "Sweep":
        """Measures at every combination of the values in ``vary``; its first name changes slowest.

        Values are a sequence, or a text such as ``"1,2,3"`` or the grid ``"0..1"``.
        ``jobs`` and ``scheduler`` use Dask.
        """
        from markovrel.api.decisions import Sweep, by_declared_name, reader_for, values_to_sweep, with_open_values
        from markovrel.studies.sweep import sweep
        from markovrel.studies.variation import Variation

        values = {
            name: values_to_sweep(own, reader_for(self._instance, name), points, log)
            for name, own in by_declared_name(self._instance, vary).items()
        }
        measures, refusals = self._measures(measure, query)
        if not measures:
            raise InputError("a sweep needs a measure", hint=f"name one with {flag('-m')} or {flag('--query')}")
        instance = with_open_values(self._instance, {name: own[0] for name, own in values.items()})
        options, workers = read_solving(**solving)
        variation = Variation(instance, measures, self._times(self._or_mission(t), points, log), options)
        units = read_units(as_list(in_), [question.query for question in variation.asked])
        swept = replace(sweep(variation, values, workers), is_partial=bool(refusals))
        own = (
            self._own_warnings(variation)
            if all(map(variation.is_parameter, values))
            else self._instance.system.warnings
        )
        warnings = [*own, *refusals, *swept.warnings()]
        self._announce(warnings)
        return Sweep(swept, warnings, self._inputs, units)

    def find(
        self,
        measure: str | None = None,
        t: Any = None,
        *,
        vary: Mapping[str, Any],
        query: Names | None = None,
        target: float | str | None = None,
        minimize: bool = False,
        maximize: bool = False,
        **solving: Unpack[Solving],
    ) -> Table:
        """The value of one parameter, in a range such as ``{"T": "1 month..5 yr"}`` or ``{"c": (0.9, 1)}``."""
        from markovrel.api.decisions import by_declared_name, range_to_search, reader_for
        from markovrel.output.tables.decisions import search_findings
        from markovrel.studies.search import Search

        ranges = by_declared_name(self._instance, vary)
        if (target is not None) + minimize + maximize != 1 or len(ranges) != 1:
            raise InputError(
                f"find takes one {flag('--vary')}, and one of {flag('--target')}, "
                f"{flag('--minimize')} and {flag('--maximize')}"
            )
        [(name, ends)] = ranges.items()
        low, high = range_to_search(ends, reader_for(self._instance, name))
        with sharing_batches(solving) as options:
            variation = self._one_value(measure, query, t, options, {name: high})
            search, shown = Search(variation, name, low, high), None
            if target is None:
                found = search.optimum(greatest=maximize)
            else:
                level, shown, higher_is_good = read_target(target, variation.asked[0][0], self.unit, flag("--target"))
                found = search.crossing(level, higher_is_good)
        warnings = self._own_warnings(variation)
        return self._table(search_findings(found, self._instance.system, warnings, [shown] if shown else []))

    def sensitivity(
        self, measure: str | None = None, t: Any = None, *, query: Names | None = None, **solving: Unpack[Solving]
    ) -> Table:
        """The derivative and the elasticity by each parameter, ranked. Its ``plot`` is the tornado."""
        from markovrel.output.tables.decisions import sensitivity_findings
        from markovrel.studies.sensitivity import sensitivities

        if not self._instance.system.parameters:
            raise InputError("this model has no parameters", hint="declare its rates with 'param'")
        with sharing_batches(solving) as options:
            variation = self._one_value(measure, query, t, options)
            base, slopes, warnings = sensitivities(variation)
        return self._table(
            sensitivity_findings(base, slopes, self._instance.system, [*self._own_warnings(variation), *warnings])
        )

    def explain(
        self, measure: str | None = None, t: Any = None, *, query: Names | None = None, **solving: Unpack[Solving]
    ) -> Table:
        """Why the system fails: by subsystem, part and cut set; or with no parts, by down state, edge and path."""
        from markovrel.analysis.causes.shares import explain
        from markovrel.output.tables.decisions import explanation_findings
        from markovrel.output.tables.parts import parts_explanation_findings
        from markovrel.studies.subsystems import explain_parts

        time = self._one_time(self._or_mission(t))
        if not (measure or query or self._properties or self._instance.spec.is_static_tree):
            measure = "mttf" if time is None else "unreliability"
        with sharing_batches(solving) as options:
            variation = self._one_value(measure, query, t, options)
            asked, warnings = (self._instance, variation.asked[0][0], time), self._own_warnings(variation)
            refuse_if_order_matters(*asked)
            if self._instance.system.parts:
                return self._table(parts_explanation_findings(explain_parts(*asked, options), self.unit, warnings))
            return self._table(explanation_findings(explain(*asked, options), self.unit, warnings))

    def importance(self, measure: str | None = None, t: Any = None, **solving: Unpack[Solving]) -> Table:
        """Each part's probability, Birnbaum and criticality importance, and risk achievement and reduction worths.

        The measure is ``unavailability``, its mean, or ``unreliability`` where nothing is repaired.
        """
        from markovrel.analysis.causes.importance import importance_of
        from markovrel.output.tables.parts import importance_findings

        time = self._one_time(self._or_mission(t))
        [question] = questions_for(self._instance, [measure or "unavailability"], None if time is None else [time])
        refuse_if_order_matters(self._instance, question.query, time)
        with sharing_batches(solving) as options:
            found = importance_of(
                self._instance, question.query, question.times[0] if question.times else math.inf, options
            )
        return self._table(importance_findings(found, self.unit, model_warnings(self._instance, [question])))

    def cutsets(self, t: Any = None, *, top: int = 20, **solving: Unpack[Solving]) -> Table:
        """The number of minimal cut sets of each size, and the ``top`` likeliest at ``t``, or else the smallest."""
        from markovrel.analysis.causes.cut_sets import cut_sets_of
        from markovrel.output.tables.parts import cut_set_findings

        if self._instance.system.has_races:
            refuse_if_order_matters(self._instance, queries_for(self._instance, ["unreliability"])[0], None)
        found = cut_sets_of(
            self._instance, self._one_time(t), whole_number(top, flag("--top")), read_solving(**solving)[0]
        )
        return self._table(cut_set_findings(found, self.unit, self._instance.system.warnings))

    def uncertainty(
        self,
        measure: str | None = None,
        t: Any = None,
        *,
        vary: Mapping[str, Any] | None = None,
        query: Names | None = None,
        samples: int = 4096,
        limit: float | str | None = None,
        **solving: Unpack[Solving],
    ) -> Table:
        """The mean and quantiles of a measure.

        ``vary`` gives texts such as ``"lognormal(1e-6, 3)"``, or SciPy distributions. Without it, the deviates of an
        Open-PSA file are sampled.
        """
        from markovrel.api.decisions import by_declared_name, reader_for
        from markovrel.output.tables.decisions import spread_findings
        from markovrel.studies.deviates import own_distributions
        from markovrel.studies.uncertainty import read_distribution, sample

        given = by_declared_name(self._instance, vary) if vary else own_distributions(self._instance)
        if not given:
            raise InputError(
                "nothing is uncertain", hint=f"name a parameter, as in {flag('--vary', 'λ~lognormal(1e-6, 3)')}"
            )
        laws = {name: read_distribution(law, reader_for(self._instance, name)) for name, law in given.items()}
        options, workers = read_solving(**solving)
        medians = {name: float(law.ppf(0.5)) for name, law in laws.items()}
        variation = self._one_value(measure, query, t, options, medians)
        bound = None if limit is None else read_target(limit, variation.asked[0][0], self.unit, flag("--limit"))
        spread = sample(variation, laws, whole_number(samples, flag("--samples")), options.seed, bound, workers)
        return self._table(spread_findings(spread, [*self._own_warnings(variation), *spread.swept.warnings()]))

    def plot(self, measure: Names | None = None, t: Any = None, path: PathLike | None = None, **options: Any) -> Any:
        """Curves against time. ``markovrel.plot`` lists the options, and takes several models."""
        return plot(self, measure, t, path, **options)

    def report(
        self,
        path: PathLike,
        measure: Names | None = None,
        t: Any = None,
        *,
        query: Names | None = None,
        points: int = 11,
        log: bool = False,
        require: Names | None = None,
        in_: Names | None = None,
        author: str | None = None,
        revision: str | None = None,
        **solving: Unpack[Solving],
    ) -> Result:
        """Write one self-contained HTML page, or an ``.xlsx`` workbook, and return the results in it.

        It leads with the verdict on ``require``. The first measure is the one that is derived, ranked and explained.
        """
        from markovrel.output.report.page import report_page
        from markovrel.output.report.sections import ReportText
        from markovrel.output.report.workbook import report_workbook
        from markovrel.studies.report import ReportRequest, gather_report

        as_page = suffix_of(check_output(path, self._inputs.files), ["html", "htm", "xlsx"], "the report") != "xlsx"
        measures, refusals = self._measures(measure, query)
        t = self._or_mission(t)
        typed = [own for own in (t if isinstance(t, list | tuple) else [t]) if isinstance(own, str)]
        times = self._times(t, points, log)
        request = ReportRequest(measures, times, typed, as_list(require), as_list(in_), author, revision)
        with sharing_batches(solving) as options:
            contents = gather_report(self._instance, request, options, as_page=as_page)
            self._refuse_doubtful_verdicts(contents.verdicts, t, points, log, options, measures)
        report = ReportText(replace(contents, warnings=[*contents.warnings, *refusals]), self._inputs.files)
        write_whole(path, report_page(report) if as_page else report_workbook(report), self._inputs.files)
        self._announce(item for item in report.warnings if item not in contents.shortfalls)
        announce(contents.shortfalls, about_accuracy=True)
        announce(unmet := missed_requirements(contents.verdicts, self.unit))
        solution = replace(contents.solution, warnings=[*report.warnings, *unmet], is_complete=not refusals)
        return Result(solution, self._inputs, contents.verdicts, contents.units)

    def _repr_svg_(self) -> str:
        return self.draw() or ""

    def convert(self, path: PathLike) -> None:
        """Write the model as .mrel, .prism, .csv, .xlsx, .graphml or .xml. A warning names whatever is left out."""
        from markovrel.analysis.graphs import state_graph
        from markovrel.formats.conversion import CONVERTERS, Convertible, convert

        kind = suffix_of(check_output(path, self._inputs.files), CONVERTERS, "the output")
        graph = cache(lambda: state_graph(self._instance, f"a .{kind} file"))
        content, warnings = convert(Convertible(self._instance.spec, self._instance.valuation, graph), kind)
        write_whole(path, content, self._inputs.files)
        announce([*self._instance.system.warnings, *warnings])

    def __repr__(self) -> str:
        return f"<markovrel.Model {self.title or self._instance.system.name!r}>"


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
    measure: Names | None = None,
    t: Any = None,
    path: PathLike | None = None,
    *,
    query: Names | None = None,
    points: int = 201,
    log: bool = False,
    log_y: bool | None = None,
    label: Names | None = None,
    title: bool = True,
    width: float | str | None = None,
    ax: Any = None,
    in_: Names | None = None,
    **solving: Unpack[Solving],
) -> Any:
    """Write a chart as .svg, .png or .pdf; or draw it on ``ax`` or new matplotlib axes, and return those.

    ``t`` is a grid, or its end, in the first model's unit. ``label`` names each curve or each model, and so does a
    mapping. ``log`` makes the time axis logarithmic, and ``log_y`` the other; by default the values decide that.
    """
    from markovrel.api.pictures import read_width

    labelled = _labelled(models)
    if not labelled:
        raise InputError("there is no model to plot")
    first, inputs = labelled[0][1], [file for _, model in labelled for file in model._inputs.files]
    if path is not None:
        suffix_of(check_output(path, inputs), CHART_KINDS, "the plot")
    names, page_width = as_list(label), read_width(width)
    if len(names) == len(labelled) > 1:
        labelled, names = [(name, model) for name, (_, model) in zip(names, labelled)], []
    times = first._times(first._or_mission(t), points, log) or []
    if len(times) == 1 and 0 < times[0] < math.inf:
        end = exact_value(times[0])
        times = [*grid(end * exact_value(1e-4) if log else 0, end, points, log, flag("-t"))]
    drawn = []
    for name, model in labelled:
        own = [time if time == math.inf else exact_value(time) * unit_value(first.unit, model.unit) for time in times]
        with sharing_batches(solving) as options:
            measures = model._measures(measure, query)[0] or ["reliability"]
            answers, warnings = curves(model._instance, measures, own, options)
        announce(warnings)
        announce(simulation_shortfalls(answers), about_accuracy=True)
        drawn.append((name * (len(labelled) > 1), model.unit, answers))
    units = read_units(as_list(in_), [answer.query for *_, answers in drawn for answer in answers])
    chart = time_chart(drawn, first.title if title and len(labelled) == 1 and ax is None else "", log, units)
    if names and len(names) != len(chart.lines):
        raise InputError(f"{len(names)} labels do not suit {len(chart.lines)} curve(s)", hint="give one for each")
    lines = [replace(line, label=name) for line, name in zip(chart.lines, names)] or chart.lines
    chart = replace(chart, lines=lines, width=page_width, log_y=chart.log_y if log_y is None else log_y)
    return show_chart(chart, path, ax, inputs)
