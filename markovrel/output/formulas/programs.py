"""A formula as a Python module, a SymPy program, a C or MATLAB function, or cells of a spreadsheet."""

import keyword
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

from markovrel.expressions.expr import node, postorder
from markovrel.model.closed_form import ClosedForm, in_order_of_need
from markovrel.output.formulas import dialects, inverse_sources
from markovrel.support.diagnostics import NoAnswer, printable
from markovrel.support.names import ascii_name, distinct_names, normalise
from markovrel.support.version import __version__

_PYTHON_RESERVED = [*keyword.kwlist, "__debug__", "_np", "_math", "_wide", "_invert", "_roots", "_value"]
_C_RESERVED = """
    auto break case char const continue default do double else enum extern float for goto if inline int long
    register restrict return short signed sizeof static struct switch typedef union unsigned void volatile while asm
    typeof bool true false alignas alignof constexpr nullptr static_assert thread_local typeof_unqual complex
    imaginary I NAN INFINITY NULL CMPLX CMPLXF CMPLXL MAXFLOAT HUGE errno linux unix i386 main math_errhandling
    sqrtl expl logl sinl cosl floorl ceill fabsl fminl fmaxl powl roundl tgammal mr_invert mr_roots mr_complex
    expm1l log1pl mr_value isnan isinf isfinite signbit
""".split()
_C_MACRO = re.compile(r"(M|FP|FLT|DBL|LDBL|HUGE|MATH|DECIMAL)_[A-Z0-9_a-z]+")
_MATLAB_RESERVED = """
    break case catch classdef continue else elseif end for function global if otherwise parfor persistent return
    spmd switch try while do until endif endfor endwhile endswitch endfunction end_try_catch unwind_protect
    arguments properties methods events enumeration nargin nargout varargin varargout isempty zeros size sqrt exp
    expm1 log1p log sin cos floor ceil abs mod min max nchoosek gamma Inf mr_invert mr_roots mr_choose mr_value
""".split()
_MATLAB_CHOOSE = """
function value = mr_choose(condition, yes, no)
  blank = zeros(size(condition + yes + no)); value = no + blank; yes = yes + blank;
  value(condition | blank) = yes(condition | blank);
end
"""
_LONGEST_CELL = 8192


def _python_name(text: str) -> str:
    name = "".join(letter if f"x{letter}".isidentifier() else "_" for letter in normalise(text))
    return name if name.isidentifier() else "x" + name


def _c_name(text: str) -> str:
    name = ascii_name(text)
    return "x" + name if _C_MACRO.fullmatch(name) else name


class _Export:
    """What the exports share: names that are safe in the language, and a heading."""

    def __init__(
        self, form: ClosedForm, spell: Callable[[str], str], reserved: Iterable[str], implied: bool = False
    ) -> None:
        self.form = form
        definitions = dict((*(form.implied if implied else ()), *form.definitions))
        loop = form.loop
        self.looped = [side for row in (*loop.starts, *loop.assignments) for side in row] + [loop.last] if loop else []
        used = set(postorder([form.main, *definitions.values(), *self.looped]))
        self.steps = [(name, definitions[name]) for name in in_order_of_need(definitions) if name in used]
        self.variable = None if form.variable is None else form.variable.value or "t"
        names = [
            *(argument.name for argument in form.arguments),
            *(name.value for name, _ in self.steps),
            form.root.value,
            *(name.value for name, _ in (loop.starts if loop else ())),
            *(part.args[1].value for part in postorder([form.whole]) if part.op in ("sum", "product")),
            *([loop.index.value] if loop else []),
        ]
        self.function = distinct_names([form.request.query.name], spell, reserved)[form.request.query.name]
        self.names = distinct_names(dict.fromkeys([*filter(None, [self.variable]), *names]), spell, reserved)
        self.free = [argument for argument in form.arguments if argument.definition is None]
        derived = {node("param", value=a.name): a for a in form.arguments if a.definition is not None}
        self.derived = [derived[name] for name in in_order_of_need({n: a.definition or n for n, a in derived.items()})]
        self.inverts = any(part.op == "invert" for part in used)

    def heading(self) -> list[str]:
        form = self.form
        kind = (
            "The leading order of"
            if form.request.small
            else "The Laplace transform of"
            if form.request.laplace
            else "A formula for"
        )
        lines = [f"Derived by markovrel {__version__}. The unit of time is {form.unit}.", ""]
        lines.append(f"{kind} {form.request.query.name}" + (f": {form.title}" if form.title else "."))
        for argument in form.arguments:
            value = "" if argument.value is None else f" = {float(argument.value)!r}"
            lines.append(f"  {self.names[argument.name]}{value}" + (f"  ({argument.doc})" if argument.doc else ""))
        return [printable(line) for line in [*lines, *form.notes]]

    def loop(self, code: dialects.Dialect, declaration: str, head: str, end: str, indent: int) -> list[str]:
        """The statements of the form's loop. ``head`` takes the index and its last value."""
        if (loop := self.form.loop) is None:
            return []
        margin, stop = " " * indent, ";" if end else ""
        return [
            *(f"{margin}{declaration}{code.write(name)} = {code.write(value)}{stop}" for name, value in loop.starts),
            margin + head.format(code.write(loop.index), code.write(loop.last)),
            *(f"{margin}    {code.write(name)} = {code.write(value)}{stop}" for name, value in loop.assignments),
            *([margin + end] if end else []),
        ]


def _statement(text: str, indent: int, continuation: str = "") -> str:
    """Broken at spaces, which these expressions have only where a line may end."""
    lines = textwrap.wrap(
        text,
        100,
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + 4),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return (continuation + "\n").join(lines)


def _python_assignment(name: str, value: str, indent: int) -> str:
    """A line may end only inside the brackets."""
    if len(name + value) + indent < 96:
        return _statement(f"{name} = {value}", indent)
    return _statement(f"{name}\0=\0({value})", indent).replace("\0", " ")


def as_python(form: ClosedForm) -> str:
    export = _Export(form, _python_name, _PYTHON_RESERVED)
    return "".join(f"# {line}".rstrip() + "\n" for line in export.heading()) + "\n" + _python_code(export)


def _python_code(export: _Export) -> str:
    form, names, code = export.form, export.names, dialects.NumPy(export.names)
    used = {
        part.value
        for part in postorder(
            [form.whole, *map(form.written_out, export.looped), *(a.definition for a in export.derived if a.definition)]
        )
    }
    keywords = []
    for argument in form.arguments:
        is_required = argument.value is None and argument.definition is None and argument.name in used
        default = None if argument.value is None or argument.definition else float(argument.value)
        keywords.append(names[argument.name] + ("" if is_required else f"={default!r}"))
    inputs = [names[export.variable]] if export.variable else []
    needs_math = any(part.op == "gamma" for part in postorder([form.whole]))
    lines = [*(["import math as _math"] if needs_math else []), "import numpy as _np", "", ""]
    lines.append(
        _statement(f"def {export.function}({', '.join([*inputs, *(['*'] if keywords else ''), *keywords])}):", 0)
    )
    lines += [f"    {name} = _wide({name})" for name in inputs + [names[a.name] for a in export.free if a.name in used]]
    for argument in export.derived:
        name = names[argument.name]
        lines.append(
            f"    {name} = {code.write(argument.definition or form.main)} if {name} is None else _wide({name})"
        )
    lines.append('    with _np.errstate(under="ignore", invalid="ignore", divide="ignore"):')
    lines += [_python_assignment(code.write(name), code.write(meaning), 8) for name, meaning in export.steps]
    lines += export.loop(code, "", "for {0} in range(1, int(_np.max({1})) + 1):", "", 8)
    lines.append(_python_assignment("_value", code.write(form.main), 8))
    lines.append(
        f"        return _np.asarray(_value{''.join(f' + 0*{name}' for name in inputs)}).astype(_np.float64)[()]"
    )
    lines += ["", "", "def _wide(x):", '    """The decimal that was typed, in extended precision."""']
    lines.append("    return _np.asarray(x, dtype=float).astype(str).astype(_np.longdouble)[()]")
    return "\n".join(lines) + ("\n\n" + inverse_sources.PYTHON.rstrip() if export.inverts else "")


def coded_name(name: str) -> str:
    return "x" + name.encode().hex()


def python_function(form: ClosedForm) -> Callable[..., Any]:
    """The export, loaded. No text of the model is in it: names are coded, and the heading is left out."""
    scope: dict[str, Any] = {}
    exec(_python_code(_Export(form, coded_name, ())), scope)
    return scope[coded_name(form.request.query.name)]


def as_sympy(form: ClosedForm) -> str:
    export = _Export(form, _python_name, [*keyword.kwlist, "__debug__", "sp"], implied=True)
    code = dialects.SymPy(export.names, export.names[form.root.value])
    used = {part.value or "t" for part in postorder([form.whole]) if part.op in ("param", "symbol", "time")}
    lines = [f"# {line}".rstrip() for line in export.heading()[:3] + [*form.notes]] + ["import sympy as sp", ""]
    used |= {part.value for part in postorder([meaning for _, meaning in export.steps]) if part.op == "param"} - {
        name.value for name, _ in export.steps
    }
    lines += [f'{spelling} = sp.Symbol("{name}")' for name, spelling in export.names.items() if name in used]
    for name, meaning in [
        *((code.write(name), meaning) for name, meaning in export.steps),
        (export.function, form.main),
    ]:
        value = code.write(meaning)
        lines.append(_python_assignment(name, f"sp.Integer({value})" if value.lstrip("-").isdigit() else value, 0))
    return "\n".join(lines)


def as_c(form: ClosedForm) -> str:
    export = _Export(form, _c_name, _C_RESERVED)
    inputs = [*filter(None, [export.variable]), *(argument.name for argument in export.free)]
    code = dialects.C(export.names | {name: f"(long double){export.names[name]}" for name in inputs})
    heading = [
        line.replace("*/", "* /").replace("/*", "/ *").replace("??", "? ?").replace("\\", "/")
        for line in export.heading()
    ]
    lines = ["/* " + "\n   ".join(heading) + "\n   C99; link with -lm. */", "", "#include <math.h>"]
    lines += ["#include <complex.h>", "#include <float.h>", inverse_sources.C_SOURCE] if export.inverts else [""]
    signature = ", ".join(f"double {export.names[name]}" for name in inputs) or "void"
    lines += [_statement(f"double {export.function}({signature})", 0), "{"]
    steps = [(export.names[a.name], a.definition or form.main) for a in export.derived]
    steps += [(code.write(name), meaning) for name, meaning in export.steps]
    used = {
        part.value or "t"
        for part in postorder([form.main, *export.looped, *(meaning for _, meaning in steps)])
        if part.op in ("param", "time", "symbol")
    }
    lines += [_statement(f"const long double {name} = {code.write(meaning)};", 4) for name, meaning in steps]
    lines += [
        f"    (void){export.names[name]};" for name in [*inputs, *(a.name for a in export.derived)] if name not in used
    ]
    lines += export.loop(code, "long double ", "for (long double {0} = 1; {0} <= {1}; {0}++) {{", "}", 4)
    return "\n".join([*lines, _statement(f"return (double)({code.write(form.main)});", 4), "}"])


def as_matlab(form: ClosedForm) -> str:
    export = _Export(form, lambda name: ascii_name(name)[:56], _MATLAB_RESERVED)
    names, code = export.names, dialects.Matlab(export.names)
    inputs = [
        names[name] for name in [*filter(None, [export.variable]), *(a.name for a in export.free + export.derived)]
    ]
    lines = [f"function mr_value = {export.function}({', '.join(inputs)})"]
    lines += [f"  % {line}".rstrip() for line in [*export.heading(), f"Save this as {export.function}.m."]]
    for argument in export.free + export.derived:
        name = names[argument.name]
        if argument.definition or argument.value is not None:
            default = code.write(argument.definition) if argument.definition else repr(float(argument.value or 0))
            lines.append(f"  if nargin < {inputs.index(name) + 1} || isempty({name}), {name} = {default}; end")
    lines += [_statement(f"{code.write(name)} = {code.write(meaning)};", 2, " ...") for name, meaning in export.steps]
    lines += export.loop(code, "", "for {0} = 1:max({1})", "end", 2)
    shape = f" + zeros(size({inputs[0]}))" if export.variable else ""
    text = "\n".join([*lines, _statement(f"mr_value = {code.write(form.main)}{shape};", 2, " ..."), "end"])
    return (text + "\n" + inverse_sources.MATLAB * export.inverts + _MATLAB_CHOOSE * ("mr_choose(" in text)).rstrip()


def as_excel(form: ClosedForm) -> str:
    """Two columns with tabs between them, to be pasted at cell A1."""
    if any(part.op in ("roots", "infinity") for part in postorder([form.whole])):
        raise NoAnswer(
            "this formula is infinite"
            if form.main.op == "infinity"
            else "this formula sums over the roots of a polynomial, which a spreadsheet cannot do",
            hint="--approx gives an elementary leading order; the python, c and matlab exports are exact",
        )
    if any(part.op in ("sum", "product") for part in postorder([form.whole])):
        raise NoAnswer("a spreadsheet has no sums of any length", hint="leave out --keep, or export to python or c")
    export = _Export(form, str, ())
    steps = [(a.name, a.definition or form.main) for a in export.derived]
    steps += [(name.value, meaning) for name, meaning in export.steps if name.op != "param"]
    rows = [(export.variable, "1")] if export.variable else []
    rows += [(a.name, "enter a value" if a.value is None else repr(float(a.value)).upper()) for a in export.free]
    code = dialects.Excel({name: f"B{row}" for row, (name, _) in enumerate([*rows, *steps], 1)})
    label = printable(form.request.query.name)
    rows += [(name, "=" + code.write(meaning).replace(" ", "")) for name, meaning in [*steps, (label, form.main)]]
    if max(len(cell) for _, cell in rows) > _LONGEST_CELL:
        raise NoAnswer(
            f"this formula passes a spreadsheet's limit of {_LONGEST_CELL:,} characters in a cell",
            hint="try --values or --approx",
        )
    return "\n".join("\t".join(row) for row in rows)
