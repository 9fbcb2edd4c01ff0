"""A formula as a Python module, a SymPy program, or a C or MATLAB function."""

import keyword
import re
import symtable
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.resources import files
from typing import Any

from markovrel.expressions.sympy_bridge import OWN_FUNCTIONS, in_sympy_operations
from markovrel.model.questions.closed_form import ClosedForm
from markovrel.output.formulas import dialects, helper_sources
from markovrel.output.formulas.statements import Statements
from markovrel.output.formulas.typeset import Text
from markovrel.support.names import ascii_name, normalise

_PYTHON_RESERVED = [
    *keyword.kwlist,
    "__debug__",
    "range",
    "int",
    "_np",
    "_math",
    "_functools",
    "_value",
    *helper_sources.PYTHON,
]
_C_RESERVED = (
    """
    auto break case char const continue default do double else enum extern float for goto if inline int long
    register restrict return short signed sizeof static struct switch typedef union unsigned void volatile while asm
    typeof bool true false alignas alignof constexpr nullptr static_assert thread_local typeof_unqual complex
    imaginary I NAN INFINITY NULL CMPLX CMPLXF CMPLXL MAXFLOAT HUGE errno linux unix i386 main math_errhandling
    sqrtl expl logl sinl cosl floorl ceill fabsl fminl fmaxl powl roundl tgammal mr_complex
    expm1l log1pl isnan isinf isfinite signbit
""".split()
    + list(helper_sources.C_SOURCES)
)
_C_MACRO = re.compile(r"(M|FP|FLT|DBL|LDBL|HUGE|MATH|DECIMAL)_[A-Z0-9_a-z]+")
# The keywords of MATLAB and of Octave, and the functions that an export calls.
_MATLAB_RESERVED = (
    """
    break case catch classdef continue do else elseif end end_try_catch end_unwind_protect endarguments endclassdef
    endenumeration endevents endfor endfunction endif endmethods endparfor endproperties endspmd endswitch endwhile for
    function global if otherwise parfor persistent return spmd switch try until unwind_protect unwind_protect_cleanup
    while arguments properties methods events enumeration nargin nargout varargin varargout isempty zeros size numel
    arrayfun sqrt exp expm1 log1p log sin cos floor ceil abs mod min max gamma Inf mr_value mr_zero mr_formula
""".split()
    + list(helper_sources.MATLAB)
)
# The operations whose helpers take one value of each parameter at a time.
_OF_SINGLE_VALUES = {"invert", "least_root", "after_events", "tail"}


def _python_name(text: str) -> str:
    name = "".join(letter if f"x{letter}".isidentifier() else "_" for letter in normalise(text))
    return name if name.isidentifier() else "x" + name


def _c_name(text: str) -> str:
    name = ascii_name(text)
    return "x" + name if _C_MACRO.fullmatch(name) else name


def _helpers_for(code: str, sources: Mapping[str, str]) -> list[str]:
    """Return the sources of the helpers that the code needs, directly or not, each after those that it calls."""
    needed: list[str] = []
    for name, source in reversed(list(sources.items())):
        if any(re.search(rf"(?<![\w.]){name}\(|@{name}\b", text) for text in (code, *needed)):
            needed.insert(0, source.strip("\n"))
    return needed


def _loop(
    statements: Statements, code: dialects.Dialect, declaration: str, head: str, end: str, indent: int
) -> list[str]:
    """The statements of the form's loop. ``head`` takes the index and its last value."""
    if (loop := statements.loop) is None:
        return []
    margin = " " * indent
    stop = ";" if end else ""
    return [
        *(f"{margin}{declaration}{code.write(name)} = {code.write(value)}{stop}" for name, value in loop.starts),
        margin + head.format(code.write(loop.index), code.write(loop.last)),
        *(f"{margin}    {code.write(name)} = {code.write(value)}{stop}" for name, value in loop.assignments),
        *([margin + end] if end else []),
    ]


def _statement(text: str, indent: int, continuation: str = "") -> str:
    """Wrap a statement at its spaces, which these expressions have only where a line may end."""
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
    """Return an assignment. A long value is bracketed, since Python breaks a line only inside brackets."""
    if len(name + value) + indent < 96:
        return _statement(f"{name} = {value}", indent)
    return _statement(f"{name}\0=\0({value})", indent).replace("\0", " ")


def _comments(lines: Iterable[str], mark: str = "#") -> str:
    return "\n".join(f"{mark} {line}".rstrip() for line in lines)


def as_python(forms: Sequence[ClosedForm]) -> str:
    each = [Statements(form, _python_name, _PYTHON_RESERVED) for form in forms]
    return _python_module(each, [_comments(statements.heading()) + "\n" for statements in each])


def _python_module(each: Sequence[Statements], headings: Sequence[str]) -> str:
    functions = list(map(_python_function, each))
    scalar = [formula.function for formula in each if formula.loop or formula.operations & _OF_SINGLE_VALUES]
    wrapping = "\n".join(f"{name} = _for_arrays({name})" for name in scalar)
    helpers = _helpers_for("\n".join([*functions, wrapping]), helper_sources.PYTHON)
    text = "\n".join([*functions, *helpers])
    imports = [f"import {name} as _{name}" for name in ("functools", "math") if f"_{name}." in text]
    described = [heading + function for heading, function in zip(["", *headings[1:]], functions)]
    opening = headings[0] + "\n" + "\n".join([*imports, "import numpy as _np"])
    return "\n\n\n".join(filter(None, [opening, *described, *helpers, wrapping]))


def _python_function(statements: Statements) -> str:
    names = statements.names
    code = dialects.NumPy(statements.names)
    keywords = []
    for argument in statements.form.arguments:
        is_required = argument.value is None and argument.definition is None and argument.name in statements.used
        default = None if argument.value is None or argument.definition else float(argument.value)
        keywords.append(names[argument.name] + ("" if is_required else f"={default!r}"))
    inputs = [names[statements.variable]] if statements.variable else []
    lines = [
        _statement(f"def {statements.function}({', '.join([*inputs, *(['*'] if keywords else ''), *keywords])}):", 0)
    ]
    used = [names[argument.name] for argument in statements.free if argument.name in statements.used]
    lines += [f"    {name} = _wide({name})" for name in inputs + used]
    for argument, meaning in statements.derived:
        name = names[argument.name]
        lines.append(f"    {name} = {code.write(meaning)} if {name} is None else _wide({name})")
    lines.append('    with _np.errstate(all="ignore"):')
    lines += [_python_assignment(code.write(name), code.write(meaning), 8) for name, meaning in statements.steps]
    lines += _loop(statements, code, "", "for {0} in range(1, int(_np.max({1})) + 1):", "", 8)
    lines.append(_python_assignment("_value", code.write(statements.main), 8))
    every = ", ".join(["_value", *inputs, *(names[argument.name] for argument in statements.form.arguments)])
    return "\n".join([*lines, _statement(f"return _shaped({every})", 8)])


def coded_name(name: str) -> str:
    """Return a name in hexadecimal, which is a safe identifier whatever the user wrote."""
    return "x" + name.encode().hex()


def python_function(form: ClosedForm) -> Callable[..., Any]:
    """Return the Python export as a function. No text of the model is executed: names are coded, with no heading."""
    scope: dict[str, Any] = {}
    exec(_python_module([Statements(form, coded_name, ())], [""]), scope)
    return scope[coded_name(form.request.query.name)]


def as_sympy(forms: Sequence[ClosedForm]) -> str:
    reserved = [*keyword.kwlist, "__debug__", "sp"]
    classes = _sympy_classes("\n".join(_sympy_program(form, reserved)[1] for form in forms))
    reserved += _global_names(symtable.symtable(classes, "", "exec"))
    (heading, program), *others = (_sympy_program(form, reserved) for form in forms)
    return "\n".join([heading, classes or "import sympy as sp\n", program, *(f"\n{h}\n{p}" for h, p in others)])


def _sympy_classes(program: str) -> str:
    """The source of those of our SymPy classes that a program needs; empty if it needs none."""
    opening, *blocks = files("markovrel.expressions").joinpath("sympy_functions.py").read_text("utf-8").split("\n\n\n")
    sources = {re.split(r"[ (:]", block)[1]: block.rstrip() for block in blocks}
    needed = [name for name in OWN_FUNCTIONS.values() if f"{name}(" in program]
    for name in needed:
        needed += [other for other in sources if other not in needed and re.search(rf"\b{other}\b", sources[name])]
    return "\n\n\n".join([opening, *(sources[name] for name in sources if name in needed)]) + "\n\n" if needed else ""


def _global_names(scope: symtable.SymbolTable) -> set[str]:
    """The names that some code defines at its top or takes from Python itself, and that must not be rebound."""
    names = {name.get_name() for name in scope.get_symbols() if name.is_global()}
    return names.union(*map(_global_names, scope.get_children()))


def _sympy_program(form: ClosedForm, reserved: Sequence[str]) -> tuple[str, str]:
    """Return the heading and the statements of one formula's SymPy program."""
    statements = Statements(form.without_loop(), _python_name, reserved)
    code = dialects.SymPy(statements.names)
    steps = [(argument.name, meaning) for argument, meaning in statements.derived if argument.name in statements.used]
    steps += [(name.value, meaning) for name, meaning in statements.steps]
    symbols = statements.used - {name for name, _ in steps} - {form.root.value}
    lines = [f'{spelling} = sp.Symbol("{name}")' for name, spelling in statements.names.items() if name in symbols]
    for name, meaning in [
        *((statements.names[name], expr) for name, expr in steps),
        (statements.function, statements.main),
    ]:
        value = code.write(in_sympy_operations(meaning))
        lines.append(_python_assignment(name, f"sp.Integer({value})" if value.lstrip("-").isdigit() else value, 0))
    heading = statements.heading(with_arguments=False)
    if form.divisors:
        heading.append(f"It divides by {', '.join(map(Text().write, form.divisors))}, which must not be 0.")
    return _comments(heading), "\n".join(lines)


def as_c(form: ClosedForm) -> str:
    statements = Statements(form, _c_name, _C_RESERVED)
    names = statements.names
    inputs = [*filter(None, [statements.variable]), *(argument.name for argument in statements.free)]
    code = dialects.C(names | {name: f"(long double){names[name]}" for name in inputs})
    signature = ", ".join(f"double {names[name]}" for name in inputs) or "void"
    lines = [_statement(f"double {statements.function}({signature})", 0), "{"]
    steps = [(names[argument.name], meaning) for argument, meaning in statements.derived]
    steps += [(code.write(name), meaning) for name, meaning in statements.steps]
    lines += [_statement(f"const long double {name} = {code.write(meaning)};", 4) for name, meaning in steps]
    declared = [*inputs, *(argument.name for argument, _ in statements.derived)]
    lines += [f"    (void){names[name]};" for name in declared if name not in statements.used]
    lines += _loop(statements, code, "long double ", "for (long double {0} = 1; {0} <= {1}; {0}++) {{", "}", 4)
    function = "\n".join([*lines, _statement(f"return (double)({code.write(statements.main)});", 4), "}"])
    heading = [
        line.replace("*/", "* /").replace("/*", "/ *").replace("??", "? ?").replace("\\", "/")
        for line in statements.heading()
    ]
    opening = "/* " + "\n   ".join(heading) + "\n   C99; link with -lm. */"
    return "\n\n".join([opening, "#include <math.h>", *_helpers_for(function, helper_sources.C_SOURCES), function])


def as_matlab(form: ClosedForm) -> str:
    statements = Statements(form, lambda name: ascii_name(name)[:56], _MATLAB_RESERVED)
    names = statements.names
    code = dialects.Matlab(statements.names)
    arguments = [*((argument, None) for argument in statements.free), *statements.derived]
    time = [names[statements.variable]] if statements.variable else []
    inputs = [*time, *(names[argument.name] for argument, _ in arguments)]
    lines = [f"function mr_value = {statements.function}({', '.join(inputs)})"]
    lines.append(_comments([*statements.heading(), f"Save this as {statements.function}.m."], "  %"))
    for place, (argument, meaning) in enumerate(arguments, 1 + len(time)):
        if meaning is not None or argument.value is not None or argument.name not in statements.used:
            name = names[argument.name]
            default = code.write(meaning) if meaning else repr(float(argument.value or 0))
            lines.append(f"  if nargin < {place} || isempty({name}), {name} = {default}; end")
    lines.append(_statement(f"mr_zero = zeros(size({' + '.join(inputs) or 0}));", 2, " ..."))
    body = [_statement(f"{code.write(name)} = {code.write(meaning)};", 2, " ...") for name, meaning in statements.steps]
    body += _loop(statements, code, "", "for {0} = 1:{1}", "end", 2)
    result = code.write(statements.main)
    if inputs and (statements.loop or statements.operations & _OF_SINGLE_VALUES):
        takes_times = not statements.loop and not statements.operations & {"after_events", "tail"}
        lines += _matlab_for_arrays(inputs, inputs[len(time) :] if takes_times else inputs)
        lines += [f"function mr_value = mr_formula({', '.join(inputs)})", *body]
        lines.append(_statement(f"mr_value = {result};", 2, " ..."))
    else:
        lines += [*body, _statement(f"mr_value = mr_zero + ({result});", 2, " ...")]
    function = "\n".join([*lines, "end"])
    return "\n\n".join([function, *_helpers_for(function, helper_sources.MATLAB)])


def _matlab_for_arrays(inputs: Sequence[str], single: Sequence[str]) -> list[str]:
    """Return the end of a function that calls ``mr_formula`` once if all of ``single`` are scalars.

    Otherwise it calls it for each element.
    """
    are_single = " && ".join(f"numel({name}) == 1" for name in single) or "1"
    spread = ", ".join(f"{name} + mr_zero" for name in inputs)
    return [
        _statement(f"if {are_single}", 2, " ..."),
        _statement(f"mr_value = mr_zero + mr_formula({', '.join(inputs)});", 4, " ..."),
        "  else",
        _statement(f"mr_value = arrayfun(@mr_formula, {spread});", 4, " ..."),
        "  end",
        "end",
        "",
    ]
