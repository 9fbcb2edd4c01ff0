"""Expressions as text. Subclasses change the symbols; the brackets are decided once, here."""

from collections.abc import Sequence
from decimal import Decimal, localcontext
from fractions import Fraction

from markovrel.expressions.expr import Expr, Number, postorder
from markovrel.expressions.operations import COMPARISONS

# The levels of precedence, from the loosest to the tightest.
CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SCALED, POWER, ATOM = range(10)
Piece = tuple[str, int]  # a text, and how tightly it binds


def decimal_text(value: Number) -> str | None:
    """Return a number that is not negative as an exact decimal, or None if it has none."""
    denominator = value.denominator
    for prime in (2, 5):
        while denominator % prime == 0:
            denominator //= prime
    if denominator != 1:
        return None
    with localcontext(prec=50_000):
        exact = (Decimal(value.numerator) / value.denominator).normalize()
    if -4 < exact.adjusted() < 7 or exact.as_tuple().exponent == 0:
        return f"{exact:f}"
    return f"{exact:e}".replace("+", "")


def quoted(text: str) -> str:
    return '"' + " ".join(text.replace("\\", "\\\\").replace('"', '\\"').splitlines()) + '"'


class Notation:
    """Writes expressions in the model language, so that the text parses back to the same meaning."""

    minus = "-"
    words = {"and": " and ", "or": " or ", "not": "not ", **{op: f" {sign} " for op, sign in COMPARISONS.items()}}

    def write(self, expr: Expr) -> str:
        return self.piece(expr)[0]

    def piece(self, expr: Expr) -> Piece:
        done: dict[Expr, Piece] = {}
        for current in postorder([expr], lambda part: part.op != "let"):
            done[current] = self._node(current, done)
        return done[expr]

    def within(self, piece: Piece, level: int) -> str:
        """Return the text of a piece, in brackets if it binds less tightly than ``level``."""
        return piece[0] if piece[1] >= level else self.brackets(piece[0])

    def brackets(self, text: str) -> str:
        return f"({text})"

    def name(self, name: str) -> str:
        return name

    def decimal(self, text: str) -> Piece:
        return text, ATOM

    def number(self, value: Number) -> Piece:
        if value < 0:
            return self.minus + self.within(self.number(-value), PRODUCT), SUM
        text = decimal_text(value)
        if text is not None:
            return self.decimal(text)
        return self.quotient([self.number(value.numerator)], [self.number(value.denominator)])

    def splits(self, factor: Fraction) -> bool:
        """Whether a factor goes above and below the line, and is not written as a decimal."""
        return not decimal_text(abs(factor))

    def product(self, factors: Sequence[Piece]) -> Piece:
        if len(factors) == 1:
            return factors[0]
        return " * ".join(self.within(factor, SCALED if i else PRODUCT) for i, factor in enumerate(factors)), PRODUCT

    def quotient(self, above: Sequence[Piece], below: Sequence[Piece]) -> Piece:
        return f"{self.within(self.product(above), PRODUCT)}/{self.within(self.product(below), POWER)}", PRODUCT

    def power(self, base: Piece, exponent: Piece) -> Piece:
        return f"{self.within(base, ATOM)}^{self.within(exponent, ATOM)}", POWER

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        return function + self.brackets(", ".join(text for text, _ in args)), ATOM

    def delay(self, law: str, args: Sequence[Piece]) -> Piece:
        if law != "fixed":
            return "after " + self.call(law, args)[0], CHOICE
        duration = args[0][0]
        if duration[0] in (self.minus, "["):
            duration = self.brackets(duration)
        return "after " + duration, CHOICE

    def conditional(self, condition: Piece, yes: Piece, no: Piece) -> Piece:
        return f"{self.within(yes, OR)} if {self.within(condition, OR)} else {no[0]}", CHOICE

    def leaf(self, expr: Expr) -> Piece:
        if expr.op == "number":
            return self.number(expr.value)
        if expr.op == "truth":
            return str(expr.value).lower(), ATOM
        names = {"time": "t", "var": getattr(expr.value, "name", "")}
        return self.name(expr.value[0] if expr.op == "choice" else names.get(expr.op, expr.value)), ATOM

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        op = expr.op
        if op in ("submodel", "measure"):
            return (expr.args[0] if expr.args else expr).value.text, ATOM
        if op == "measure_call":
            return self._measure_call(expr, [done[arg][0] for arg in expr.args]), ATOM
        if op == "given":
            return f"given({self.name(expr.value)})", ATOM
        if op == "let" or (not expr.args and op not in ("list", "node")):
            return self.leaf(expr)
        args = [done[arg] for arg in expr.args]
        if op == "add":
            return self._sum_of_terms(expr.args, args)
        if op in ("mul", "inv"):
            return self._fraction(expr.args if op == "mul" else [expr], done)
        if op == "neg":
            return self.minus + self.within(args[0], PRODUCT), SUM
        if op == "pow":
            return self.power(*args)
        if op in ("and", "or", *COMPARISONS):
            level = {"and": AND, "or": OR}.get(op, COMPARISON)
            return self.words[op].join(self.within(arg, level + 1) for arg in args), level
        if op == "not":
            return self.words[op] + self.within(args[0], SUM), NOT
        if op == "if":
            return self.conditional(*args)
        return self._syntax_node(expr, args, done)

    def _measure_call(self, expr: Expr, values: Sequence[str]) -> str:
        call = expr.value
        given = ", ".join(f"{'.'.join(map(self.name, path))} = {value}" for path, value in zip(call.paths, values))
        time = ["inf"] if call.is_at_infinity else values[len(call.paths) :]
        return f"measure({', '.join([f'{call.component}({given})', quoted(call.measure), *time])})"

    def _sum_of_terms(self, terms: Sequence[Expr], pieces: Sequence[Piece]) -> Piece:
        text = self.within(pieces[0], SUM)
        for term, piece in zip(terms[1:], pieces[1:]):
            if term.op == "neg" or (term.op == "number" and term.value < 0):
                text += f" {self.minus} {piece[0].removeprefix(self.minus)}"
            else:
                text += f" + {self.within(piece, PRODUCT)}"
        return text, SUM

    def _syntax_node(self, expr: Expr, args: Sequence[Piece], done: dict[Expr, Piece]) -> Piece:
        """Write a node that is no operator: brackets, a juxtaposition, a list, a member, a delay, a loop or a call."""
        op = expr.op
        if op == "group":
            return self.brackets(args[0][0]), ATOM
        if op == "beside":
            gap = " " if expr.args[-1].op != "name" or args[-1][0][0] in "eE" else ""
            return gap.join(self.within(arg, POWER) for arg in args), SCALED
        if op in ("list", "element"):
            array = self.name(expr.value) if op == "element" else ""
            return f"{array}[{', '.join(text for text, _ in args)}]", ATOM
        if op == "member":
            indices = f"[{', '.join(text for text, _ in args[1:])}]" if args[1:] else ""
            return f"{args[0][0]}.{self.name(expr.value)}{indices}", ATOM
        if op in ("connects", "question", "node"):
            return self._about_network(expr, args), ATOM
        if op == "delay":
            return self.delay(expr.value.law, args)
        if op == "each":
            body, clauses = self.clauses(expr)
            return done[body][0] + clauses, CHOICE
        return self.call(expr.value if op == "call" else op, args)

    def _about_network(self, expr: Expr, args: Sequence[Piece]) -> str:
        texts = [text for text, _ in args]
        if expr.op == "question":
            return f"{texts[0]}.connects({', '.join(texts[1:])})"
        if expr.op == "node":
            name, is_bare = expr.value
            if texts:
                return f"{name}[{', '.join(texts)}]"
            return name if is_bare else quoted(name)
        topology = expr.value
        if topology.is_all_terminal and (topology.is_reversed or not topology.has_one_way_links):
            return f"{topology.name}.connected"
        return f"{topology.name}.connects({', '.join(topology.nodes[i] for i in topology.terminals)})"

    def clauses(self, expr: Expr) -> tuple[Expr, str]:
        """Return the body inside some nested ``each`` nodes, and the text of their ``for`` clauses."""
        clauses = ""
        while expr.op == "each":
            first, last, condition = map(self.piece, expr.args[1:])
            clauses += f" for {expr.value} in {self.within(first, SUM)}..{self.within(last, SUM)}"
            if condition[0] != "true":
                clauses += f" if {self.within(condition, OR)}"
            expr = expr.args[0]
        return expr, clauses

    def _fraction(self, factors: Sequence[Expr], done: dict[Expr, Piece]) -> Piece:
        if any(
            part.op in ("unit", "beside", "name", "group") for factor in factors for part in (factor, *factor.args[:1])
        ):
            # What a user wrote keeps its order, since a name is read as a unit only in certain positions.
            text = self.within(done[factors[0]], PRODUCT) if len(factors) > 1 else "1"
            for factor in factors[1:] or factors:
                sign, part = ("/", factor.args[0]) if factor.op == "inv" else (" * ", factor)
                text += sign + self.within(done[part], SCALED)
            return text, PRODUCT
        above, below = [], []
        for factor in factors:
            if factor.op == "inv":
                below.append(done[factor.args[0]])
            elif factor.op == "number" and isinstance(factor.value, Fraction) and self.splits(factor.value):
                if factor.value.numerator != 1:
                    above.append(self.number(factor.value.numerator))
                below.append(self.number(factor.value.denominator))
            else:
                above.append(done[factor])
        return self.quotient(above or [self.number(1)], below) if below else self.product(above)
