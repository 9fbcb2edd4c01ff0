"""A formula as the cells of a spreadsheet: a label and a value on each row, with any working to their right.

The sheet follows the other exports' methods (see ``helper_sources``), so it keeps its digits at any inputs.
"""

from collections.abc import Sequence
from itertools import accumulate

from openpyxl.utils import get_column_letter

from markovrel.expressions.expr import Expr
from markovrel.expressions.notation import ATOM, Piece
from markovrel.model.questions.closed_form import ClosedForm
from markovrel.output.formulas.dialects import Excel
from markovrel.output.formulas.statements import Statements
from markovrel.support.cells import defused
from markovrel.support.diagnostics import printable

# Excel allows 64 levels of nesting and 8,192 characters. A part that passes these gets a cell of its own.
_DEEPEST = 24
_LONGEST = 600
# A sheet has no loop, so Newton's method takes a fixed number of cells. It is empirical.
_NEWTON_STEPS = 100
_SQUARINGS = 48  # enough for any count of events that a double holds with a fraction to spare
_REPEATING = ("expm1", "log1p", "binomial", "tail")  # their formulas use each argument several times


def as_excel(form: ClosedForm) -> str:
    """Rows with tabs between their cells, to be pasted at cell A1. The result is in column B of the last."""
    statements = Statements(form, str, ())
    sheet = _Sheet()
    if statements.variable:
        sheet.define(statements.variable, "1")
    for argument in statements.free:
        sheet.define(argument.name, "enter a value" if argument.value is None else repr(float(argument.value)).upper())
    steps = [(argument.name, meaning) for argument, meaning in statements.derived]
    steps += [(name.value, meaning) for name, meaning in statements.steps]
    label = form.request.query.name + (f", derivative by {form.request.derivative}" if form.request.derivative else "")
    for name, meaning in [*steps, (label, statements.main)]:
        sheet.define(name, "=" + sheet.write(meaning))
    return "\n".join("\t".join(row) for row in sheet.rows)


def _depth(text: str) -> int:
    return max(accumulate((letter == "(") - (letter == ")") for letter in text), default=0)


class _Sheet(Excel):
    """Writes expressions as Excel formulas, and adds rows of working for what one cell cannot hold."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.rows: list[list[str]] = []

    def _next_cells(self, count: int) -> list[str]:
        return [f"{get_column_letter(2 + k)}{len(self.rows) + 1}" for k in range(count)]

    def _row(self, label: str, formulas: Sequence[str]) -> list[str]:
        """Add a row of working, and give the addresses of its cells."""
        cells = self._next_cells(len(formulas))
        self.rows.append([label, *("=" + formula.replace(" ", "") for formula in formulas)])
        return cells

    def define(self, name: str, content: str) -> None:
        [self.names[name]] = self._next_cells(1)
        self.rows.append([defused(printable(name)), content.replace(" ", "") if content[0] == "=" else content])

    def _in_a_cell(self, piece: Piece) -> Piece:
        return piece if piece[0].isalnum() else (self._row("part", [piece[0]])[0], ATOM)

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        def cells(label: str, items: Sequence[Expr]) -> list[str]:
            return self._row(label, [done[item][0] for item in items])

        if expr.op in ("list", "polynomial") or (expr.op == "symbol" and expr.value not in self.names):
            return "", ATOM  # the operation that holds it reads its items
        if expr.op == "invert":
            time, numerator, *factors = expr.args
            rates = [rate for factor in factors for rate in self._decay_rates([done[c] for c in factor.args])]
            return self._inverse(self._in_a_cell(done[time])[0], cells("numerator", numerator.args), rates), ATOM
        if expr.op == "least_root":
            return self._least_root(cells("coefficients", expr.args[0].args[1:])), ATOM
        if expr.op == "after_events":
            count, block, start, end, *rows = expr.args
            matrix = [[done[entry][0] for entry in row.args] for row in rows]
            law = self._after_events(done[count][0], block.value, [done[entry][0] for entry in start.args], matrix)
            products = map("{}*{}".format, law, cells("values", end.args))
            return self._row("after the events", ["+".join(products)])[0], ATOM
        is_long = sum(len(done[arg][0]) for arg in expr.args if arg in done) > 8 * _LONGEST
        if expr.op in _REPEATING or is_long:
            done = done | {
                arg: self._in_a_cell(done[arg])
                for arg in expr.args
                if arg.op not in ("inv", "neg", "number") or not is_long
            }
        piece = super()._node(expr, done)
        is_signed = expr.op in ("inv", "neg")  # the sum or the product around it reads its argument
        return (
            self._in_a_cell(piece)
            if not is_signed and (len(piece[0]) > _LONGEST or _depth(piece[0]) > _DEEPEST)
            else piece
        )

    def _decay_rates(self, coefficients: Sequence[Piece]) -> list[str]:
        """The roots of a linear or quadratic factor, with their signs turned. Complex ones give an error."""
        if len(coefficients) == 2:
            return [coefficients[0][0]]
        c, b, gap, quick, slow = self._next_cells(5)
        formulas = [coefficients[0][0], coefficients[1][0], f"{b}^2-4*{c}"]
        formulas += [f"IF({gap}<-1E-14*{b}^2,NA(),({b}+SQRT(MAX({gap},0)))/2)", f"IF({quick}=0,0,{c}/{quick})"]
        self._row("quadratic", formulas)
        return [quick, slow]

    def _inverse(self, time: str, numerator: list[str], rates: Sequence[str]) -> str:
        """Return the cell of an inverse Laplace transform, in Newton's form over the decay rates from the slowest
        up.
        """
        first, *_, last = self._row("decay rates", rates)
        rates = self._row("in order", [f"SMALL({first}:{last},{k + 1})" for k in range(len(rates))])
        differences = self._divided_differences(time, rates)
        terms = []
        for k in range(len(numerator)):
            if numerator[1:]:  # a round of Horner's scheme
                following = self._next_cells(len(numerator))[1:]
                steps = [f"{lower}-{higher}*{rates[k]}" for lower, higher in zip(numerator, following)]
                numerator = self._row("numerator", [*steps, numerator[-1]])
            terms.append(f"{numerator.pop(0)}*{differences[k]}")
        return self._row("inverse transform", ["+".join(terms)])[0]

    def _divided_differences(self, time: str, rates: Sequence[str]) -> list[str]:
        """Return the cells of the divided differences of exp(−at), over the rates from each one to the last.

        Their signs are left out. Rates that lie far apart take the recurrence. Close ones take a Taylor series whose
        terms are all positive.
        """
        count = len(rates)
        length = 3 * count + 18  # the series reaches 1e-17 for a spread of up to ``count``
        table = {(i, i): cell for i, cell in enumerate(self._row("decay", [f"EXP(-{a}*{time})" for a in rates]))}
        for j in range(1, count):
            series = ["1", *["0"] * (length - 1)]
            for i in range(j - 1, -1, -1):
                order = j - i
                gap = f"({rates[j]}-{rates[i]})"
                table[i, j], spread, *terms = self._next_cells(2 + length)
                apart = f"({table[i, j - 1]}-{table[i + 1, j]})/{gap}"
                close = f"{table[j, j]}*{time}^{order}*SUM({terms[0]}:{terms[-1]})"
                formulas = [
                    f"IF({spread}>{order + 1},{apart},{close})",
                    f"MIN({gap}*{time},{count + 1})",
                    f"{series[0]}/{order}",
                ]
                formulas += [f"({series[k]}+{spread}*{terms[k - 1]})/{order + k}" for k in range(1, length)]
                self._row("divided difference", formulas)
                series = terms
        return [table[i, count - 1] for i in range(count)]

    def _least_root(self, coefficients: Sequence[str]) -> str:
        """Return the cell of a polynomial's least root, by Newton's method, which rises to it from 0."""

        def at(terms: Sequence[str], x: str) -> str:
            return "+".join([terms[0], *(f"{term}*{x}^{k}" for k, term in enumerate(terms) if k)])

        slopes = [f"{k}*{c}" for k, c in enumerate(coefficients) if k]
        steps = [
            f"IF({coefficients[0]}=0,0,{x}-({at(coefficients, x)})/({at(slopes, x)}))"
            for x in self._next_cells(_NEWTON_STEPS)
        ]
        return self._row("Newton's method", ["0", *steps])[-1]

    def _after_events(
        self, count: str, block: int, law: Sequence[str], matrix: Sequence[Sequence[str]]
    ) -> Sequence[str]:
        """start·Mᵏ by squaring. Each row holds what is left of k, the law so far, and a power of M."""
        size = len(law)
        states = range(size)
        for _ in range(_SQUARINGS):
            left, *cells = self._next_cells(1 + size * (1 + 2 * size))
            # After k come the law, the rows of the power, and those rows with each stochastic block scaled to 1.
            current, *rows = (cells[start : start + size] for start in range(0, len(cells), size))
            raw = rows[:size]
            scaled = rows[size:]
            sums = [f"SUM({raw[i][i // block * block]}:{raw[i][i // block * block + block - 1]})" for i in states]
            normal = [raw[i][j] + (f"/{sums[i]}" if i // block == j // block else "") for i in states for j in states]
            self._row("squaring", [count, *law, *(entry for row in matrix for entry in row), *normal])
            moved = ["+".join(f"{current[i]}*{scaled[i][j]}" for i in states) for j in states]
            count = f"INT({left}/2)"
            law = [f"IF({left}>2*INT({left}/2),{moved[j]},{current[j]})" for j in states]
            matrix = [["+".join(f"{scaled[i][k]}*{scaled[k][j]}" for k in states) for j in states] for i in states]
        return self._row("law", [f"IF({count}>0,NA(),{entry})" for entry in law])
