"""The report as a section of a paper: one piece of LaTeX with the figure, the derivation, the results and a plot."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from markovrel.expressions.expr import Undefined
from markovrel.formats.tables.writing import Sheet
from markovrel.model.questions.query import Query
from markovrel.output.charts.chart import Chart, Math
from markovrel.output.charts.curves import time_chart
from markovrel.output.diagrams.drawing import draw_figures
from markovrel.output.diagrams.state_diagram import Style
from markovrel.output.diagrams.tikz import tikz_picture
from markovrel.output.formulas.latex import ARTICLE_WIDTH, as_latex, equations_latex, paragraph
from markovrel.output.formulas.latex_letters import for_pdflatex, latex_text
from markovrel.output.formulas.typeset import InlineLatex, Latex
from markovrel.output.report.sections import ReportText
from markovrel.output.tables.findings import cell_text
from markovrel.studies.figures.figure import Figure
from markovrel.support.names import ascii_name

PACKAGES = ("amsmath", "booktabs", "pgfplots")
_MEASURE_WORDS = {
    "mttf": "mean time to failure",
    "pfd-avg": "average probability of failure on demand",
    "pfh": "average frequency of dangerous failure",
    "mtbf": "mean time between failures",
    "mdt": "mean down time",
    "mut": "mean up time",
    "rrf": "risk reduction factor",
    "hazard": "hazard rate",
    "frequency": "failure frequency",
}
_POWER_OF_TEN = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?)e([-+]?\d+)\b")
_DASHES = ("solid", "dashed", "dashdotted", "dotted")
_DECADES = 2  # that the values of a curve must span, for a logarithmic axis


def _text(text: str) -> str:
    """Return text as LaTeX, with its powers of ten typeset."""

    def typeset(number: re.Match[str]) -> str:
        factor = "" if number[1] == "1" else rf"{number[1]} \times "
        return f"${factor}10^{{{int(number[2])}}}$"

    return _POWER_OF_TEN.sub(typeset, latex_text(text))


def _in_words(name: str) -> str:
    return _MEASURE_WORDS.get(name.lower(), name.replace("mean-", "mean ").replace(":", " of "))


def _symbol(query: Query) -> str:
    return f"${Latex().name(query.symbol)}{'(t)' if query.takes_time else ''}$"


def _plot(chart: Chart) -> str:
    """Return a chart of lines as a picture of pgfplots, as wide as the line."""

    def label(text: str) -> str:
        return text if isinstance(text, Math) else latex_text(text)

    heights = sorted(y for line in chart.lines for y in line.y if 0 < y < math.inf)
    is_log = chart.log_y is not False and bool(heights) and heights[-1] > 10**_DECADES * heights[len(heights) // 6]
    options = [
        r"width=0.88\linewidth, height=0.58\linewidth, font=\small, grid=major, grid style={black!12}",
        f"xlabel={{{label(chart.x_label)}}}, ylabel={{{label(chart.y_label)}}}, ylabel near ticks, xlabel near ticks",
        r"enlarge x limits=false, max space between ticks=45, tick scale binop=\times",
        "/pgf/number format/1000 sep={\\,}",
        "legend style={at={(0.5,1.1)}, anchor=south, draw=none}, legend cell align=left",
        "ymode=log" if is_log else "yticklabel style={/pgf/number format/fixed, /pgf/number format/precision=6}",
    ]
    lines = [r"\begin{tikzpicture}", r"\begin{axis}[" + ",\n  ".join(options) + "]"]
    for i, line in enumerate(chart.lines):
        points = [(x, y) for x, y in zip(line.x, line.y) if math.isfinite(y) and (y > 0 or not is_log)]
        coordinates = " ".join(f"({x:.6g},{y:.7g})" for x, y in points)
        lines.append(rf"\addplot[thick, {_DASHES[i % len(_DASHES)]}] coordinates {{{coordinates}}};")
        if len(chart.lines) > 1:
            lines.append(rf"\addlegendentry{{{latex_text(_in_words(line.label))}}}")
    return "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}"])


class _Paper:
    def __init__(self, report: ReportText, width: float | None) -> None:
        self._report = report
        self._contents = report.contents
        self._system = report.contents.system
        self._width = width or ARTICLE_WIDTH
        # The name in the labels keeps the sections of two models apart.
        self._key = ascii_name(Path(self._system.name.removeprefix("example:")).stem)
        self._sections = {section.heading: section for section in report.sections}

    def _figure(self, name: str, picture: str, caption: str) -> str:
        lines = [r"\begin{figure}[htbp]", r"\centering", picture, rf"\caption{{{caption}}}"]
        return "\n".join([*lines, rf"\label{{fig:{self._key}-{name}}}", r"\end{figure}"])

    def _table(self, name: str, columns: str, rows: Sequence[Sequence[str]], caption: str) -> str:
        """Return a table whose first row is its head."""
        head, *body = (" & ".join(row) + r" \tabularnewline" for row in rows)
        lines = [r"\begin{table}[htbp]", r"\centering\small", rf"\caption{{{caption}}}"]
        lines += [rf"\label{{tab:{self._key}-{name}}}", r"\smallskip", rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}"]
        return "\n".join(
            [*lines, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
        )

    def model(self) -> Iterator[str]:
        sentences = []
        floats = []
        if figures := self._contents.figures:
            scene = draw_figures(figures, Style(has_title=False, width=self._width)).scene
            if isinstance(figures[0], Figure):
                kind = "state diagram"
                key = " Degraded states are light grey, and down states dark grey."
                key += " Dashed arrows are periodic events." if self._system.events else ""
            else:
                kind = "fault tree" if figures[0].is_tree else "reliability block diagram"
                key = ""
            sentences.append(rf"Figure~\ref{{fig:{self._key}-model}} shows the {kind} of the system.")
            floats.append(self._figure("model", tikz_picture(scene), f"The {kind}.{key}"))
        if self._system.parameters and self._contents.summary:
            sentences.append(rf"Table~\ref{{tab:{self._key}-parameters}} defines the parameters.")
            if unit := self._system.unit:
                sentences.append(f"Where no unit is given, times are in {unit} and rates in 1/{unit}.")
            floats.append(self._parameters())
        sentences += [_text(assumed) for _, assumed in self._contents.assumptions]
        yield paragraph("\n".join(sentences))
        yield from floats

    def _parameters(self) -> str:
        assert self._contents.summary is not None
        values = self._contents.summary.valuation.parameters()
        latex = InlineLatex(self._system.definitions)
        rows = [["Parameter", "Value", "Meaning"]]
        for name, parameter in self._system.parameters.items():
            value = ""
            if not isinstance(values[name], Undefined):
                value = _text(self._contents.spellings.text(values[name], self._system.powers.get(name)))
            meaning = [_text(parameter.doc)] if parameter.doc else []
            if parameter.definition and parameter.definition.uses:
                meaning.append(f"${latex.name(name)} = {latex.write(parameter.definition)}$")
            rows.append([f"${latex.name(name)}$", value, "; ".join(meaning)])
        if not any(meaning for _, _, meaning in rows[1:]):
            return self._table("parameters", "ll", [row[:2] for row in rows], "The parameters.")
        rows = [[name, value, rf"\raggedright {meaning}"] for name, value, meaning in rows]
        return self._table("parameters", r"llp{0.45\linewidth}", rows, "The parameters.")

    def derivation(self) -> Iterator[str]:
        form = self._contents.formula
        equations = None if form and form.steps else self._contents.equations
        if not form and not equations:
            return
        yield r"\subsection{Analysis}"
        probabilities = "Let $P_i(t)$ be the probability of being in state $i$ at time $t$."
        if equations:
            events = " A superscript $+$ marks its value just after an event." if self._system.events else ""
            opening = paragraph(f"{probabilities}{events} These probabilities obey the Kolmogorov equations.")
            yield opening + "\n" + equations_latex(equations, self._system.definitions, self._width, defines_first=True)
        if form:
            query = form.request.query
            sentences = [probabilities] if form.steps else []
            sentences.append(f"Let {_symbol(query)} be the {latex_text(_in_words(query.name))}.")
            if self._system.parts and not form.steps:
                sentences.append("The name of a part as a subscript marks a quantity of that part.")
            yield paragraph(" ".join(sentences)) + "\n" + as_latex([form], self._width, defines_first=True)

    def results(self) -> Iterator[str]:
        yield r"\subsection{Results}"
        sheet, *remarks = self._sections["Results"].shown
        assert isinstance(sheet, Sheet)
        sentences = [rf"Table~\ref{{tab:{self._key}-results}} gives the results for these values."]
        sentences += [_text(str(remark)) for remark in (*remarks, *self._sections["Results"].notes)]
        floats = [self._results_table(sheet)]
        if verdict := self._sections.get("Verdict"):
            sentences += [_text(str(verdict.shown[0])), *map(_text, verdict.notes)]
            if len(self._contents.verdicts) > 1:
                for one in self._contents.verdicts:
                    sentences.append(_text(f"The requirement {one.text} is {'met' if one.met else 'not met'}."))
        for i, answers in enumerate(self._contents.curves or (), 1):
            chart = time_chart([("", self._system.unit, answers)], "", False, self._contents.units)
            measures = " and ".join(
                f"the {latex_text(_in_words(answer.query.name))} {_symbol(answer.query)}" for answer in answers
            )
            simulated = " The curve is simulated." if any(line.margins for line in chart.lines) else ""
            sentences.append(rf"Figure~\ref{{fig:{self._key}-plot{i}}} shows {measures} over time.")
            floats.append(self._figure(f"plot{i}", _plot(chart), f"T{measures[1:]} over time.{simulated}"))
        yield paragraph("\n".join(sentences))
        yield from floats

    def _results_table(self, sheet: Sheet) -> str:
        rows = [["Measure", "Time", "Value"]]
        for row in sheet.rows:
            cells = dict(zip(sheet.columns, map(cell_text, row)))
            value = cells["value"] + (f" ± {cells['error']}" if cells.get("error") else "")
            value = " ".join(filter(None, [value, cells.get("unit"), cells.get("band") and f"({cells['band']})"]))
            rows.append([_text(_in_words(cells["measure"])), _text(cells.get("time", "")), _text(value)])
        if "time" not in sheet.columns:
            rows = [[measure, value] for measure, _, value in rows]
        columns = "l" * len(rows[0])
        if max(len(row[0]) for row in rows) * 5 > self._width - 190:  # a letter is about 5 points wide
            columns = r"p{0.38\linewidth}" + columns[1:]
            rows = [[rf"\raggedright {measure}", *others] for measure, *others in rows]
        return self._table("results", columns, rows, "The results.")


def report_section(report: ReportText, width: float | None = None) -> str:
    """Return the report as LaTeX for ``\\input``. The width of the line is in points."""
    paper = _Paper(report, width)
    request = report.contents.request
    comments = [report.subtitle.replace("·", "-"), f"It needs the packages {', '.join(PACKAGES)}."]
    comments += [
        f"{name}: {text}" for name, text in (("Author", request.author), ("Revision", request.revision)) if text
    ]
    comments += [f"Warning: {text}" for text in dict.fromkeys(map(report.told, report.warnings))]
    title = latex_text(report.title.removeprefix("example:"))
    blocks = [
        "\n".join(f"% {latex_text(str(comment))}" for comment in comments),
        rf"\section{{{title}}}",
        r"\subsection{Model}",
        *paper.model(),
        *paper.derivation(),
        *paper.results(),
    ]
    return for_pdflatex("\n\n".join(blocks)) + "\n"
