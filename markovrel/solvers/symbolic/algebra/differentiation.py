"""The derivative of a ClosedForm by a parameter or by the time.

A name that the form defines gets a primed name for its derivative. A root r of p moves at the rate −(∂p/∂θ)/(∂p/∂r).
In code, the inverse transform of N/p becomes that of (N′p − Np′)/p², whose numerator cancels exactly.
A loop carries the derivative of each of its variables beside it.
"""

from dataclasses import replace
from functools import cache

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.derivatives import derivative, power_rule, scaled
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, node, number, postorder
from markovrel.expressions.shapes import as_sum, divisors_among, rebuilt, signed_sum, symbol, times
from markovrel.model.questions.closed_form import ClosedForm, Definition, Loop, Note, NoteKind, Purpose
from markovrel.solvers.symbolic.algebra.exponentials import ExponentialSum, inverse_for_code
from markovrel.solvers.symbolic.algebra.residues import invert
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, Ring, total
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.glossary import ROOT, Glossary
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.solvers.symbolic.writing.wording import PolynomialWriter, cancelled

# A derivative that takes no more effort to read is written in its place, without a name. It is empirical.
_LONGEST_UNNAMED = 5


def differentiated(form: ClosedForm, name: str, conventions: Conventions) -> ClosedForm:
    return _Differentiation(form, name, conventions).form()


def _in_ring(ring: Ring, coefficients: Expr) -> Polynomial:
    return sum((c * ring.s**k for k, c in enumerate(ring.convert(coefficients.args))), ring.zero)


def _transform(ring: Ring, inverse: Expr) -> Ratio:
    """Return the Laplace transform that an ``invert`` node inverts."""
    above, *factors = (_in_ring(ring, coefficients) for coefficients in inverse.args[1:])
    ratio = Ratio(ring, above)
    for factor in factors:
        ratio *= Ratio(ring, factor).inverse()
    return ratio


def in_exponentials(form: ClosedForm, conventions: Conventions) -> ClosedForm:
    """Rewrite a form that was arranged for code as a sum of exponentials, for a reader."""
    glossary = Glossary(first=2 * 10**6)  # beyond the names of the form and of its derivative
    whole = form.whole
    inverses = [part for part in postorder([whole]) if part.op == "invert"]
    ring = Ring([c for part in inverses for coefficients in part.args[1:] for c in coefficients.args], ROOT)
    exponentials = ExponentialSum(PolynomialWriter(ring, {}, conventions), glossary, real_at_values=False)

    def written(part: Expr) -> Expr:
        """The inverses in one sum are added first, so that each pole comes once."""
        terms = part.args if part.op == "add" else [part]
        summed = [term for term in terms if term.op == "invert" and term.args[0] is inverses[0].args[0]]
        if part.op == "invert":
            summed = [part]
        ratio = total(ring, (_transform(ring, term) for term in summed))
        merged = ZERO
        if not ratio.is_zero:
            merged = glossary.easiest(exponentials.arrangements(invert(ring, [ratio]), summed[0].args[0]))
        return signed_sum([merged, *(elementary(term) for term in terms if term not in summed)])

    @cache
    def elementary(part: Expr) -> Expr:
        if part.op in ("invert", "add") and part.args and not set(inverses).isdisjoint([part, *part.args]):
            return written(part)
        return apply(part.op, *map(elementary, part.args), value=part.value) if part.args else part

    main = cancelled(elementary(whole), conventions)
    definitions = glossary.needed([main])
    pairs = tuple(pair for pair in glossary.pairs if {*pair[:2]} <= dict(definitions).keys())
    return replace(form, main=main, definitions=definitions, implied=tuple(glossary.implied.items()), pairs=pairs)


class _Differentiation:
    def __init__(self, form: ClosedForm, name: str, conventions: Conventions) -> None:
        self._form = form
        self._name = name
        self._conventions = conventions
        self._variable = AGE if name == "t" else node("param", value=name)
        self._glossary = Glossary(first=10**6)  # beyond the names of the form
        self._glossary.entries = dict(form.definitions)
        self._glossary.implied = dict(form.implied)
        derived = {
            node("param", value=argument.name): argument.definition
            for argument in form.arguments
            if argument.definition
        }
        self._meanings = derived | self._glossary.implied | self._glossary.entries
        self._for_reading = form.request.purpose == Purpose.READING
        self._slopes: dict[tuple[Expr, Expr], Expr] = {}  # by the name, and the rate at which the root moves
        self._looped = {variable: _primed(variable) for variable, _ in (form.loop.starts if form.loop else ())}
        self._primed: list[Expr] = []

    def form(self) -> ClosedForm:
        form = self._form
        main = self._tidy(self._of(form.main))
        loop = form.loop and self._loop(form.loop)
        definitions = self._glossary.needed([main, *(loop.expressions if loop else ())])
        used = set(postorder([main, *(meaning for _, meaning in definitions)]))
        below = set(divisors_among(used))
        notes = [note for note in form.notes if note.kind is not NoteKind.ABOUT_VALUE]
        primed = [name.value for name in (*self._primed, *self._looped.values()) if name in used]
        if self._for_reading and primed:
            notes.append(Note(f"The prime in {', '.join(primed)} marks the derivative by {self._name}."))
        return replace(
            form,
            main=main,
            loop=loop,
            definitions=definitions,
            implied=tuple(pair for pair in form.implied if pair[0] in used),
            pairs=tuple(pair for pair in form.pairs if {*pair[:2]} <= dict(definitions).keys()),
            divisors=tuple(divisor for divisor in form.divisors if divisor in below),
            notes=tuple(notes),
        )

    def _loop(self, loop: Loop) -> Loop:
        def with_slopes(rows: tuple[Definition, ...]) -> tuple[Definition, ...]:
            """A slope comes first, since it needs the old value of its variable."""
            return tuple(
                row
                for variable, value in rows
                for row in ((self._looped[variable], self._of(value)), (variable, value))
            )

        return replace(loop, starts=with_slopes(loop.starts), assignments=with_slopes(loop.assignments))

    def _tidy(self, expr: Expr) -> Expr:
        if not self._for_reading:
            is_rational = all(
                part.op in ("add", "mul", "neg", "inv", "pow") or not part.args for part in postorder([expr])
            )
            return cancelled(expr, self._conventions, always=True, positive=True) if is_rational else expr
        expr = rebuilt(expr, lambda part: as_sum(part) if part.op == "polynomial" else part)
        if any(part.op in ("roots", "convolution") for part in postorder([expr])):
            return expr

        def simpler(part: Expr) -> Expr:
            return min(part, cancelled(part, self._conventions), key=effort) if part.op in ("mul", "add") else part

        return rebuilt(expr, simpler)

    def _of(self, expr: Expr, root_slope: Expr = ZERO) -> Expr:
        """Return the derivative of an expression, in which the root r has the derivative ``root_slope``."""
        rules = {"roots": self._of_roots, "invert": self._of_inverse}
        if self._for_reading:
            rules["least_root"] = self._of_least_root
        else:
            rules["pow"] = self._of_power
        return derivative(expr, lambda leaf: self._of_name(leaf, root_slope), rules)

    def _of_power(self, expr: Expr) -> Expr:
        """Differentiate a power for code, where xᵏ·log(x) must be 0 at x = 0 and not 0 times infinity."""
        base = expr.args[0]
        slope = power_rule(expr, [self._of(arg) for arg in expr.args])
        safe_base = apply("if", apply("eq", base, ZERO), ONE, base)
        return substitute([slope], {apply("log", base): apply("log", safe_base)})[0]

    def _of_name(self, name: Expr, root_slope: Expr) -> Expr:
        if name is self._variable:
            return ONE
        if name is ROOT:
            return root_slope
        if name not in self._meanings:
            return self._looped.get(name, ZERO)
        if (name, root_slope) not in self._slopes:
            slope = self._tidy(self._of(self._meanings[name], root_slope))
            self._slopes[name, root_slope] = slope if effort(slope) <= _LONGEST_UNNAMED else self._named(name, slope)
        return self._slopes[name, root_slope]

    def _named(self, name: Expr, slope: Expr) -> Expr:
        if name.value.endswith(f"({ROOT.value})"):
            return self._glossary.define("M", slope, f"({ROOT.value})")
        self._primed.append(_primed(name))
        self._glossary.entries[_primed(name)] = slope
        return _primed(name)

    def _of_roots(self, expr: Expr) -> Expr:
        """Differentiate a sum over the roots of a polynomial, by the implicit function theorem."""
        body, name = expr.args
        by_root = next(implied for implied in self._glossary.implied if implied.value == name.value.replace("(", "′("))
        moved = scaled(number(-1), self._tidy(self._of(self._meanings[name])), apply("inv", by_root))
        root_slope = moved if moved is ZERO else self._glossary.define("u", moved, f"({ROOT.value})")
        slope = self._of(body, root_slope)
        return slope if slope is ZERO else node("roots", cancelled(slope, self._conventions), name)

    def _of_least_root(self, expr: Expr) -> Expr:
        whole = node("least_root", self._meanings[expr.args[0]])
        slope = derivative(whole, lambda leaf: self._of_name(leaf, ZERO))
        return substitute([slope], {whole: self._glossary.define("x", expr)})[0]

    def _of_inverse(self, expr: Expr) -> Expr:
        """Differentiate an inverse transform under the transform, by the quotient rule."""
        time, *lists = expr.args
        coefficients = [c for listed in lists for c in listed.args]
        atoms = Ring(coefficients, ROOT, positive=True).atoms[1:]
        slopes = [self._of(atom) for atom in atoms]
        time_slope = self._of(time)
        ring = Ring([*coefficients, *slopes, time_slope], ROOT, positive=True)
        chain_rule = [(ring.atoms.index(atom), slope) for atom, slope in zip(atoms, ring.convert(slopes)) if slope != 0]

        def moved(polynomial: Polynomial) -> Ratio:
            return Ratio(ring, sum((polynomial.derivative(i) * slope for i, slope in chain_rule), ring.zero))

        ratio = _transform(ring, expr)
        terms = [Ratio(ring, moved(ratio.above).above, ratio.below).cancelled()]
        terms.append(ratio * (ring.s * ring.convert([time_slope])[0]))
        for index, power in ratio.below.items():
            terms.append(ratio * moved(ring.factors[index]) * Ratio(ring, ring.one * -power, {index: 1}))
        slope = total(ring, terms)
        writer = PolynomialWriter(ring, {}, self._conventions, for_reading=False)
        return ZERO if slope.is_zero else times(inverse_for_code(slope, time, writer))


def _primed(name: Expr) -> Expr:
    stem, bracket, argument = name.value.partition("(")
    return symbol(f"{stem}′{bracket}{argument}")
