"""Expressions in the syntax of Python, SymPy, C, MATLAB and Excel."""

from collections.abc import Mapping, Sequence

from markovrel.expressions.expr import Expr, Number
from markovrel.expressions.notation import ATOM, POWER, PRODUCT, SCALED, SUM, Notation, Piece
from markovrel.expressions.sympy_bridge import FUNCTIONS, OWN_FUNCTIONS

# A longer sum is bracketed in groups of so many terms, since compilers recurse on each term. It is empirical.
_LONGEST_SUM = 50


class Dialect(Notation):
    """The syntax of one programming language.

    Comparisons and logic are always bracketed, so that no language's precedence can change their meaning.
    """

    forms: dict[str, str] = {}  # a format for each operation; "{all}" is every argument
    times = "*"
    over = "/"
    infinity = ""

    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def name(self, name: str) -> str:
        return self.names[name]

    def leaf(self, expr: Expr) -> Piece:
        return (self.infinity, ATOM) if expr.op == "infinity" else super().leaf(expr)

    def product(self, factors: Sequence[Piece]) -> Piece:
        return (
            factors[0]
            if len(factors) == 1
            else (self.times.join(self.within(part, SCALED) for part in factors), PRODUCT)
        )

    def quotient(self, above: Sequence[Piece], below: Sequence[Piece]) -> Piece:
        return self.within(self.product(above), PRODUCT) + self.over + self.within(self.product(below), POWER), PRODUCT

    def power(self, base: Piece, exponent: Piece) -> Piece:
        return self.forms["pow"].format(self.within(base, ATOM), self.within(exponent, ATOM)), POWER

    def conditional(self, condition: Piece, yes: Piece, no: Piece) -> Piece:
        return self.call("if", [condition, yes, no])

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        if function == "log" and len(args) == 2:
            return self.quotient([self.call("log", args[:1])], [self.call("log", args[1:])])
        if function in ("min", "max", "and", "or") and len(args) != 2:
            return args[0] if len(args) == 1 else self.call(function, [self.call(function, args[:2]), *args[2:]])
        texts = [text for text, _ in args]
        return self.forms[function].format(*texts, all=", ".join(texts)), ATOM

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        args = [done[arg] for arg in expr.args] if expr.op != "let" else []
        if expr.op in (*self.words, "list"):
            return self.call(expr.op, args)
        if expr.op == "polynomial":  # its least root is all that code needs of it
            return self._node(Expr("list", expr.args[1:]), done)
        if expr.op == "add" and len(args) > _LONGEST_SUM:
            groups = [Expr("add", expr.args[i : i + _LONGEST_SUM]) for i in range(0, len(args), _LONGEST_SUM)]
            return " + ".join(self.brackets(self._node(group, done)[0]) for group in groups), SUM
        return super()._node(expr, done)


def _operators(**signs: str) -> dict[str, str]:
    usual = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
    return {op.rstrip("_"): f"({{0}} {sign} {{1}})" for op, sign in (usual | signs).items()}


def _calls(pattern: str, *ops: str, **renamed: str) -> dict[str, str]:
    return {op.rstrip("_"): pattern.format(name) + "({all})" for op, name in ({op: op for op in ops} | renamed).items()}


_ELEMENTARY = ("sqrt", "exp", "log", "expm1", "log1p", "sin", "cos", "floor", "ceil")
_HELPERS = ("invert", "least_root", "after_events", "tail", "binomial")  # see helper_sources


class NumPy(Dialect):
    infinity = "_np.inf"
    forms = {
        **_calls("_np.{}", *_ELEMENTARY, "abs", "mod", min="minimum", max="maximum", if_="where", not_="logical_not"),
        **_operators(and_="&", or_="|"),
        **{"pow": "{0}**{1}", "list": "[{all}]"},
        **_calls("_{}", *_HELPERS),
        "gamma": "_np.vectorize(_math.gamma)({0})",
    }

    def decimal(self, text: str) -> Piece:
        is_beyond_doubles = len(text) > 15 or abs(int(text.partition("e")[2] or 0)) > 290
        return f'_np.longdouble("{text}")' if is_beyond_doubles else text, ATOM


class SymPy(Dialect):
    infinity = "sp.oo"
    forms = {
        **_calls("sp.{}", **FUNCTIONS),
        **_calls("{}", **OWN_FUNCTIONS),
        **{"pow": "{0}**{1}", "if": "sp.Piecewise(({1}, {0}), ({2}, True))", "lambda": "sp.Lambda({0}, {1})"},
        **{"sum": "FiniteSum({0}, ({1}, {2}, {3}))", "product": "FiniteProduct({0}, ({1}, {2}, {3}))"},
    }

    def number(self, value: Number) -> Piece:
        if value.denominator == 1:
            return str(value), SUM if value < 0 else ATOM
        rational = f"sp.Rational({abs(value.numerator)}, {value.denominator})"
        return ("-" + rational, SUM) if value < 0 else (rational, ATOM)


class C(Dialect):
    infinity = "INFINITY"
    forms = {
        **_calls("{}l", *_ELEMENTARY, abs="fabs", gamma="tgamma", min="fmin", max="fmax"),
        **_operators(and_="&&", or_="||"),
        **{"pow": "powl({0}, {1})", "if": "({0} ? {1} : {2})", "not": "(!{0})"},
        **_calls("mr_{}", *_HELPERS),
        "mod": "({0} - ({1})*floorl(({0})/({1})))",
    }

    def decimal(self, text: str) -> Piece:
        return text + (".0L" if text.isdigit() else "L"), ATOM

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        if expr.op == "list":
            return ", ".join([str(len(expr.args)), *(done[arg][0] for arg in expr.args)]), ATOM
        if expr.op not in ("invert", "least_root", "after_events"):
            return super()._node(expr, done)
        numbers = [done[arg][0] for arg in expr.args if arg.op not in ("list", "polynomial")]
        if expr.op == "invert":
            numbers.append(str(sum(len(factor.args) - 1 for factor in expr.args[2:])))
        lists = ", ".join(done[arg][0] for arg in expr.args if arg.op in ("list", "polynomial"))
        return self.call(expr.op, [(text, ATOM) for text in (*numbers, f"(const long double[]){{{lists}}}")])


class Matlab(Dialect):
    infinity = "Inf"
    times = ".*"
    over = "./"
    forms = {
        **_calls("{}", *_ELEMENTARY, "abs", "mod", "min", "max", "gamma"),
        **_calls("mr_{}", *_HELPERS, if_="choose"),
        **_operators(and_="&", or_="|", ne="~="),
        **{"pow": "{0}.^{1}", "not": "(~{0})", "list": "[{all}]"},
    }


class Excel(Dialect):
    forms = {
        **_calls(
            "{}",
            **{
                op: op.upper()
                for op in ("sqrt", "exp", "sin", "cos", "abs", "mod", "min", "max", "if", "and", "or", "not")
            },
        ),
        **_operators(eq="=", ne="<>"),
        **{
            "pow": "{0}^{1}",
            "log": "LN({0})",
            "expm1": "IF(ABS({0})<1E-4,({0})*(1+({0})*(1/2+({0})/6)),EXP({0})-1)",
            "log1p": "IF(ABS({0})<1E-4,({0})*(1-({0})*(1/2-({0})/3)),LN(1+({0})))",
            "floor": "INT({0})",
            "ceil": "(-INT(-({0})))",
            "binomial": "IF(OR({1}<-0.5,{1}>{0}+0.5),0,COMBIN(ROUND({0},9),ROUND({1},9)))",
            "tail": "IF({1}<=0,1,IF({1}>{0},0,BETADIST(MIN({2},1),{1},{0}-{1}+1)))",
            "factorial": "FACT({0})",
            "gamma": "EXP(GAMMALN({0}))",
        },
    }

    def leaf(self, expr: Expr) -> Piece:
        return ("NA()", ATOM) if expr.op == "undefined" else super().leaf(expr)

    def decimal(self, text: str) -> Piece:
        return (text if len(text) < 18 else repr(float(text))).upper(), ATOM

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        if expr.op == "neg" and "^" in done[expr.args[0]][0]:
            return f"-({done[expr.args[0]][0]})", SUM  # in a spreadsheet, -x^2 means (-x)^2
        return super()._node(expr, done)
