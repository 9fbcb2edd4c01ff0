"""SymPy functions for the formulas of Markov chains. They stay right at equal poles and for tiny values.

Each can be differentiated, expanded in a series, evaluated, typeset, and passed to lambdify.
Values are computed in decimal arithmetic, with more digits until two attempts agree.
The SymPy export carries this text, so it imports only SymPy and the standard library.
"""

import decimal as _decimal
import functools as _functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import sympy as sp

_MOST_DIGITS = 5000
_MOST_ZERO_TERMS = 200  # of a Taylor series, before its leading term


def _nested(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply ``change`` to each number in nested tuples."""
    if isinstance(value, tuple | sp.Tuple):
        return tuple(_nested(change, item) for item in value)
    return change(value)


def _for_each(function: Callable[..., float], *args: Any) -> Any:
    """A function of numbers, on numbers or on NumPy arrays."""
    if not any(getattr(x, "ndim", 0) for x in args):
        return function(*args)
    import numpy

    arrays = numpy.broadcast_arrays(*args)
    return numpy.reshape([function(*point) for point in zip(*(array.flat for array in arrays))], arrays[0].shape)


def _times(left: Sequence[Any], right: Sequence[Any]) -> list[Any]:
    """The product of two polynomials, whose coefficients go from the lowest power up."""
    product = [0] * (len(left) + len(right) - 1)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            product[i + j] += a * b
    return product


def _remainder(above: Sequence[Any], below: Sequence[Any]) -> list[Any]:
    """The remainder after division by a polynomial whose leading coefficient is 1."""
    degree = len(below) - 1
    rest = [*above, *[0] * (degree - len(above))]
    while len(rest) > degree:
        top = rest.pop()
        for k in range(degree):
            rest[len(rest) - degree + k] -= top * below[k]
    return rest


def _sum_of_residues(t: Any, numerator: Sequence[Any], *factors: Sequence[Any]) -> Any:
    """The last coefficient of N(s)·exp(st) modulo p(s), by scaling and squaring. It needs no roots."""
    below = _functools.reduce(_times, factors)
    degree = len(below) - 1
    log_radius = max(((c.adjusted() + 1) / (degree - k) for k, c in enumerate(below[:-1]) if c), default=0)
    halvings = max(0, int(3.33 * (log_radius + t.adjusted() + 1))) + 10  # so that |root|·step < 1/256
    step = t / 2**halvings
    term = total = _remainder([1], below)
    for k in range(1, degree + _decimal.getcontext().prec // 2):
        term = _remainder([0, *(c * step / k for c in term)], below)
        total = [a + b for a, b in zip(total, term)]
    for _ in range(halvings):
        total = _remainder(_times(total, total), below)
    return _remainder(_times(total, numerator), below)[-1]


class _Numerical(sp.Function):
    """A real function whose arguments may be nested tuples. A subclass says how to compute and differentiate it."""

    is_commutative = True

    @staticmethod
    def _compute(*args: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def _to_digits(cls, digits: int, args: tuple[Any, ...], as_text: Callable[[Any, int], str]) -> Any:
        precision = digits + 25
        previous: Any = None
        while True:
            with _decimal.localcontext(_decimal.Context(precision, Emin=_decimal.MIN_EMIN, Emax=_decimal.MAX_EMAX)):
                numbers = _nested(lambda x: _decimal.Decimal(as_text(x, _decimal.getcontext().prec)), args)
                value = _decimal.Decimal(cls._compute(*numbers))
                agree = previous is not None and abs(value - previous) <= abs(value).scaleb(-digits)
            # Two zeros may both be the same total cancellation.
            if agree and (value or precision > 500):
                return value
            if precision > _MOST_DIGITS:
                return _decimal.Decimal(0 if abs(value) < abs(previous or value).scaleb(-1000) else "NaN")
            precision, previous = 2 * precision, value

    @classmethod
    def _value_at(cls, args: tuple[Any, ...], digits: int) -> Any:
        """A Float, or None unless all arguments are real numbers."""
        flat = sp.flatten(args)
        if any(x.free_symbols for x in flat) or not all(x.evalf().is_real for x in flat):
            return None
        value = cls._to_digits(digits + 2, args, lambda x, precision: str(x.evalf(precision)))
        if value.is_nan():
            return sp.nan
        sign, mantissa, exponent = value.as_tuple()
        leading = sp.Float("-" * sign + "".join(map(str, mantissa[: digits + 5])), digits + 5)
        return (leading * sp.Float(10, digits + 25) ** (exponent + len(mantissa[digits + 5 :]))).evalf(digits)

    @classmethod
    def _with_floats(cls, *args: Any) -> Any:
        """As SymPy's own functions do, it becomes a number when it is given floats."""
        bits = [number._prec for number in sp.Tuple(*args).atoms(sp.Float)]
        return cls._value_at(args, int(0.301 * min(bits))) if bits else None

    @classmethod
    def _imp_(cls, *args: Any) -> Any:
        """What lambdify calls, with numbers or NumPy arrays."""
        flat: list[Any] = []
        _nested(flat.append, args)

        def at(*numbers: Any) -> float:
            remaining = iter(numbers)
            point = _nested(lambda _: float(next(remaining)), args)
            return float(cls._to_digits(17, point, lambda x, _: repr(x)))

        return _for_each(at, *flat)

    @property
    def is_number(self) -> bool:
        return not self.free_symbols

    def _eval_is_real(self) -> bool | None:
        return all(x.is_real for x in sp.flatten(self.args)) or None

    def _eval_evalf(self, prec: int) -> Any:
        return self._value_at(self.args, int(0.302 * prec) + 2)

    def _taylor_coefficients(self, x: Any) -> Iterator[Any]:
        derivative = self
        for k in range(_MOST_ZERO_TERMS):
            coefficient = derivative.subs(x, 0)
            if coefficient.has(sp.zoo, sp.nan):
                break
            yield sp.expand(coefficient) / sp.factorial(k)
            derivative = derivative.diff(x)
        raise sp.PoleError(f"no Taylor series in {x} was found")

    def _eval_nseries(self, x: Any, n: Any, logx: Any, cdir: int = 0) -> Any:
        count = max(0, int(sp.ceiling(n)))
        terms = [c * x**k for k, c in zip(range(count), self._taylor_coefficients(x))]
        return sp.Add(*terms) + sp.Order(x**count, x)

    def _eval_as_leading_term(self, x: Any, logx: Any = None, cdir: int = 0) -> Any:
        return next(c * x**k for k, c in enumerate(self._taylor_coefficients(x)) if c != 0)

    def _eval_simplify(self, **options: Any) -> Any:
        plain = self.doit()
        return plain if plain.has(_Numerical) else sp.simplify(plain)

    def normal(self) -> Any:
        """simplify() calls this on each part of an expression, and so sees the exponentials."""
        return self.doit()

    def _eval_expand_func(self, **hints: Any) -> Any:
        return self.doit()

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = self._typeset(printer._print)
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _typeset(self, write: Callable[[Any], str]) -> str:
        return rf"\operatorname{{{type(self).__name__}}}{write(self.args)}"


class ExpDifference(_Numerical):
    """ExpDifference(t, a, b, …) is the divided difference of exp(xt) at x = a, b, ….

    For two nodes it is (exp(at) − exp(bt))/(a − b), and t·exp(at) where they are equal.
    ``doit()`` writes it in exponentials, for nodes that differ.
    """

    @classmethod
    def eval(cls, t: Any, *nodes: Any) -> Any:
        if len(set(nodes)) == 1:
            return t ** (len(nodes) - 1) * sp.exp(nodes[0] * t) / sp.factorial(len(nodes) - 1)
        if t.is_zero:
            return sp.S.Zero
        ordered = tuple(sorted(nodes, key=sp.default_sort_key))
        return cls(t, *ordered) if ordered != nodes else cls._with_floats(t, *nodes)

    @staticmethod
    def _compute(*args: Any) -> Any:
        t, *nodes = args
        return _sum_of_residues(t, [1], *([-node, 1] for node in nodes))

    def _eval_derivative(self, x: Any) -> Any:
        t, *nodes = self.args
        by_time = nodes[0] * self + ExpDifference(t, *nodes[1:])
        return t.diff(x) * by_time + sp.Add(*(node.diff(x) * ExpDifference(t, node, *nodes) for node in nodes))

    def doit(self, **hints: Any) -> Any:
        t, *nodes = (arg.doit(**hints) for arg in self.args)
        for i, node in enumerate(nodes):
            for earlier in nodes[:i]:
                gap = sp.expand(node - earlier)
                # Floats that differ only by their rounding are one node.
                if gap == 0 or (gap.is_Float and node.is_number and abs(gap) <= 1e-13 * abs(node)):
                    nodes[i] = earlier
        s, terms = sp.Dummy("s"), []
        for node in dict.fromkeys(nodes):
            order = nodes.count(node) - 1
            others = sp.Mul(*(s - other for other in nodes if other != node))
            terms.append((sp.exp(s * t) / others).diff(s, order).subs(s, node) / sp.factorial(order))
        return sp.Add(*terms)

    def _typeset(self, write: Callable[[Any], str]) -> str:
        t, *nodes = map(write, self.args)
        return rf"E_{{{t}}}\left[{', '.join(nodes)}\right]"


class SumOverRoots(_Numerical):
    """SumOverRoots(t, N, p1, p2, …) is the sum of N(r)/p′(r)·exp(rt) over the roots r of p = p1·p2·….

    Each polynomial is a tuple of coefficients from the lowest power up, and those of p end with 1.
    At a repeated root it takes the residue, so it is always the inverse Laplace transform of N/p.
    Unlike the derivative of SymPy's RootSum, its derivative follows the roots as they move.
    """

    @classmethod
    def eval(cls, t: Any, numerator: Any, *factors: Any) -> Any:
        if all(c.is_zero for c in numerator):
            return sp.S.Zero
        if t.is_zero:
            return sp.expand(_remainder(numerator, _functools.reduce(_times, factors))[-1])
        return cls._with_floats(t, numerator, *factors)

    _compute = staticmethod(_sum_of_residues)

    def _eval_derivative(self, x: Any) -> Any:
        """The numerator is multiplied out, so that its terms cancel exactly and not in floats."""
        t, numerator, *factors = self.args
        s = sp.Dummy("s")
        above, moving = _in_powers(numerator, s), [factor for factor in dict.fromkeys(factors) if factor.has(x)]
        polynomials = [_in_powers(factor, s) for factor in moving]
        changed = (above.diff(x) + t.diff(x) * s * above) * sp.Mul(*polynomials)
        for i, factor in enumerate(moving):
            others = sp.Mul(*polynomials[:i], *polynomials[i + 1 :])
            changed -= factors.count(factor) * above * polynomials[i].diff(x) * others
        return SumOverRoots(t, tuple(sp.Poly(changed, s).all_coeffs()[::-1]), *factors, *moving)

    def doit(self, **hints: Any) -> Any:
        """Newton's form in exponentials, if every factor is linear."""
        t, numerator, *factors = self.args
        if any(len(factor) > 2 for factor in factors):
            return self
        nodes, rest, terms = [-factor[0] for factor in factors], list(numerator), []
        for k, node in enumerate(nodes[: len(rest)]):
            for j in range(len(rest) - 2, k - 1, -1):
                rest[j] = sp.expand(rest[j] + rest[j + 1] * node)
            terms.append(rest[k] * ExpDifference(t, *nodes[k:]).doit(**hints))
        return sp.Add(*terms)

    def _typeset(self, write: Callable[[Any], str]) -> str:
        t, numerator, *factors = self.args
        r = _unused_symbol(self)
        below = sp.Mul(*(_in_powers(factor, r) for factor in factors))
        above = _in_powers(numerator, r) * sp.exp(r * t)
        if len(factors) > 1:
            return rf"\sum_{{{write(r)}}} \operatorname{{Res}} \frac{{{write(above)}}}{{{write(below)}}}"
        return rf"\sum_{{{write(below)} = 0}} \frac{{{write(above)}}}{{{write(below.diff(r))}}}"


def _in_powers(coefficients: Sequence[Any], x: Any) -> Any:
    return sp.Add(*(c * x**k for k, c in enumerate(coefficients)))


def _unused_symbol(expr: Any) -> Any:
    taken = {symbol.name for symbol in expr.free_symbols}
    return sp.Symbol(next(name for k in range(len(taken) + 1) if (name := "r" + "_0" * k) not in taken))


class LeastRoot(_Numerical):
    """LeastRoot(c0, c1, …) is the least root of c0 + c1·x + …, whose roots are the decay rates of a Markov chain."""

    @classmethod
    def eval(cls, *coefficients: Any) -> Any:
        return sp.S.Zero if coefficients[0].is_zero else cls._with_floats(*coefficients)

    @staticmethod
    def _compute(*coefficients: Any) -> Any:
        """No root has a smaller real part, so Newton's method rises to it from 0."""
        x: Any = _decimal.Decimal(0)
        for _ in range(4 * len(coefficients) * _decimal.getcontext().prec):
            value = slope = 0
            for c in reversed(coefficients):
                value, slope = value * x + c, slope * x + value
            if not slope or x - value / slope <= x:
                break
            x -= value / slope
        return x

    def _eval_derivative(self, x: Any) -> Any:
        slope = _in_powers([k * c for k, c in enumerate(self.args)][1:], self)
        return -_in_powers([c.diff(x) for c in self.args], self) / slope

    def _typeset(self, write: Callable[[Any], str]) -> str:
        r = _unused_symbol(self)
        return rf"\min\left\{{{write(r)} : {write(_in_powers(self.args, r))} = 0\right\}}"


class AfterEvents(_Numerical):
    """AfterEvents(k, n, start, end, row1, row2, …) is start·Mᵏ·end, for the matrix M with these rows.

    Each block of n rows and columns on the diagonal of M is a stochastic matrix.
    A derivative adds blocks beside them.
    """

    @classmethod
    def eval(cls, count: Any, size: Any, start: Any, end: Any, *rows: Any) -> Any:
        if count.is_zero:
            return sp.Add(*(a * b for a, b in zip(start, end)))
        return cls._with_floats(count, size, start, end, *rows)

    @staticmethod
    def _compute(*args: Any) -> Any:
        count, size, start, end, *rows = args
        count, size, matrix = round(count), round(size), [list(row) for row in rows]
        for i, row in enumerate(matrix):  # or the power would magnify the rounding of the entries near 1
            block = range(i // size * size, i // size * size + size)
            largest = max(block, key=row.__getitem__)
            row[largest] = 1 - sum(row[j] for j in block if j != largest)

        def through(vector: Sequence[Any]) -> list[Any]:
            return [sum(a * b for a, b in zip(vector, column)) for column in zip(*matrix)]

        while count > 0:
            start = through(start) if count % 2 else start
            matrix, count = [through(row) for row in matrix], count // 2
        return sum(a * b for a, b in zip(start, end))

    def _eval_derivative(self, x: Any) -> Any:
        count, size, start, end, *rows = self.args

        def moved(vector: Any) -> tuple[Any, ...]:
            return tuple(entry.diff(x) for entry in vector)

        upper = [(*row, *moved(row)) for row in rows]
        lower = [(*[0] * len(row), *row) for row in rows]
        return AfterEvents(count, size, (*start, *moved(start)), (*moved(end), *end), *upper, *lower)

    def _typeset(self, write: Callable[[Any], str]) -> str:
        count, _, start, end, *rows = self.args
        return rf"{write(sp.Matrix([start]))} {write(sp.Matrix(rows))}^{{{write(count)}}} {write(sp.Matrix(end))}"


class Recurrence(sp.Function):
    """Recurrence(n, step, starts) is the last of some values after ``step(i, *values)`` for i = 1 … n.

    It is written out once n is a whole number.
    """

    is_commutative = True

    @classmethod
    def eval(cls, count: Any, step: Any, starts: Any) -> Any:
        if not (count.is_number and count % 1 == 0):
            return None
        for i in range(1, int(count) + 1):
            starts = step(i, *starts)
        return starts[-1]

    def _eval_derivative(self, x: Any) -> Any:
        count, step, starts = self.args
        values, slopes = step.variables[1:], [sp.Dummy() for _ in starts]
        moved = [new.diff(x) + sp.Add(*(new.diff(v) * d for v, d in zip(values, slopes))) for new in step.expr]
        longer = sp.Lambda((*step.variables, *slopes), (*step.expr, *moved))
        return Recurrence(count, longer, (*starts, *(start.diff(x) for start in starts)))


class WholePart(sp.floor):
    """The floor of a number, with the derivative 0 that it has between its steps."""

    _imp_ = staticmethod(lambda x: x // 1)

    def _eval_derivative(self, x: Any) -> Any:
        return sp.S.Zero


class Binomial(sp.binomial):
    """A binomial coefficient of whole numbers that may be given as floats, also through lambdify."""

    @classmethod
    def eval(cls, n: Any, k: Any) -> Any:
        if not (n.is_number and k.is_number):
            return None
        is_whole = abs(n - round(n)) + abs(k - round(k)) <= 1e-12 * (1 + n)
        return sp.binomial(round(n), round(k)) if is_whole else sp.nan

    @classmethod
    def _imp_(cls, n: Any, k: Any) -> Any:
        return _for_each(lambda *pair: float(cls(*pair)), n, k)

    def _pythoncode(self, printer: Any) -> str:
        return f"Binomial({', '.join(map(printer._print, self.args))})"

    _numpycode = _mpmathcode = _pythoncode


class _WrittenOut:
    """A sum or a product that becomes its terms once it is short or all numbers. SymPy's own may round to 0."""

    _of_terms: Any

    def __new__(cls, body: Any, *limits: Any, **options: Any) -> Any:
        *inner, (index, *ends) = limits
        low, high = (round(end) if sp.sympify(end).is_Float and end % 1 == 0 else end for end in ends)
        whole = super().__new__(cls, body, *inner, (index, low, high), **options)  # type: ignore[call-arg]
        if not all(sp.sympify(end).is_Integer for end in (low, high)) or (high - low > 30 and whole.free_symbols):  # type: ignore[attr-defined]
            return whole
        body = cls(body, *inner) if inner else sp.sympify(body)
        return cls._of_terms(*(body.xreplace({index: sp.Integer(k)}) for k in range(low, high + 1)))


class FiniteSum(_WrittenOut, sp.Sum):
    _of_terms = sp.Add


class FiniteProduct(_WrittenOut, sp.Product):
    _of_terms = sp.Mul
