"""Expands ``measure(COMPONENT(…), "NAME", t)``: the component becomes a System of its own, with one part."""

from dataclasses import replace
from functools import partial
from typing import NoReturn, cast

from markovrel.expressions.expr import Expr, leaves, node, postorder
from markovrel.expressions.notation import Notation
from markovrel.expressions.operations import STATE, TIME
from markovrel.language.expansion.components import Blueprint
from markovrel.language.expansion.declarations import Whole
from markovrel.language.expansion.dimensions import check_dimensions, check_is_time
from markovrel.language.expansion.frame import Frame, PartFrame
from markovrel.language.expansion.pending import FROM_INDEX
from markovrel.language.expansion.resources import Resources
from markovrel.language.expansion.stages import assembled, check_steps
from markovrel.language.expansion.state_names import check_state_names
from markovrel.model import spec
from markovrel.model.submodel import Submodel
from markovrel.model.system import Parameter, System
from markovrel.support.diagnostics import InputError, Span
from markovrel.support.names import unused_name

_ONLY_PARAMETERS = "'measure' reads only parameters, and this component reads the state of the model around it"


class _OwnParts(dict[str, PartFrame]):
    """The parts of a submodel. Any other that it asks for belongs to the model around it."""

    def __init__(self, span: Span | None) -> None:
        super().__init__()
        self._span = span

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(_ONLY_PARAMETERS, self._span)


def resolve_measure(frame: Frame, written: Expr) -> Expr:
    """The ``measure`` node of a call that stands in this frame."""
    whole = frame.whole
    arguments = tuple(frame.resolve(argument, {}) for argument in written.args)
    for argument, typed in zip(arguments, written.args):
        frame.forbid(argument, STATE | TIME, "an argument of 'measure'", typed.span)
    if whole.agenda.marks & FROM_INDEX:
        hint = "declare one parameter for each element, outside the component"
        raise InputError("'measure' cannot depend on the index of a part in its array", written.span, hint)
    blueprint = frame.blueprint.component_for(spec.PartLine("", written.value.component, span=written.span))
    if blueprint in whole.measured_within:
        circle = [*whole.measured_within[whole.measured_within.index(blueprint) :], blueprint]
        names = " -> ".join(link.line.name for link in circle if link.line)
        raise InputError(f"circular definition, through 'measure': {names}", written.span)
    # The elements of an array share one submodel, unless its component sees the declarations of each.
    is_own = blueprint.outer is not None and blueprint.outer.line is not None
    key = (written, frame.name if is_own else "", arguments)
    if key not in whole.submodels:
        work = partial(_expanded, frame, written, blueprint)
        whole.submodels[key] = frame.pending(written.value.component, written.span, work)
        whole.submodels[key].builds = True
    return whole.submodels[key].get()


def _expanded(frame: Frame, written: Expr, component: Blueprint) -> Expr:
    call: spec.MeasureCall = written.value
    taken = [*frame.all_parts, *frame.blueprint.declared, *(part.partition("[")[0] for part in frame.all_parts)]
    name = unused_name(call.component, taken)
    arguments = tuple(spec.PartArgument(path, value, value.span) for path, value in zip(call.paths, written.args))
    top = _frame_around(spec.PartLine(name, call.component, arguments, span=written.span), frame, component)
    system = _system_of(top, written.span)
    time = None
    if len(written.args) > len(arguments):
        time = frame.value_of(written.args[-1], {}, "the time of 'measure'")
        check_is_time(written.args[-1], frame, frame.whole.problems)
    exprs = _expressions(system)
    for part in postorder(exprs):
        if part.op in ("states", "down") or (part.op == "var" and part.value not in system.variables):
            raise InputError(_ONLY_PARAMETERS, written.span)
    used = leaves([*exprs, *filter(None, [time])], "param")
    inputs = tuple(parameter for parameter in used if parameter not in system.parameters)
    submodel = Submodel(
        system=replace(system, parameters={name: Parameter(name, None) for name in inputs} | system.parameters),
        part=name,
        measure=call.measure,
        time=time,
        is_time_written=time is not None or call.is_at_infinity,
        inputs=inputs,
        text=Notation().write(written),
        key=f"\0{frame.prefix}{written.span.place if written.span else ''} {Notation().write(written)}",
        span=written.span,
    )
    return node("measure", node("submodel", value=submodel), *(node("param", value=name) for name in inputs))


def _frame_around(line: spec.PartLine, caller: Frame, component: Blueprint) -> Frame:
    """The outermost frame of a submodel. It holds one part, and sees the declarations that the caller sees."""
    whole = Whole(caller.whole.problems, network_frame=caller.whole.network_frame)
    whole.agenda = caller.whole.agenda  # so a circle of parameters is found as any other is
    whole.choices = dict(caller.whole.choices)
    whole.measured_within = (*caller.whole.measured_within, component)
    whole.resolve_measure = resolve_measure
    blueprint = Blueprint((line,), None, caller.blueprint)
    blueprint.components[line.component] = component
    top = Frame(blueprint, whole, caller.unit, Resources())
    top.outer = caller
    top.all_parts = _OwnParts(line.span)
    return top


def _system_of(top: Frame, span: Span | None) -> System:
    problems = top.whole.problems
    errors = problems.error_count
    assembly = assembled(top, cast(Resources, top.resources))
    if problems.error_count > errors or not top.all_parts:
        raise InputError([])  # the mistakes are reported already
    if not top.whole.variables:
        raise InputError("this component has no states, so it has no measures", span)
    system = assembly.finish("measure")
    check_steps(system, system.parts[0].parts)
    check_dimensions(top, problems)
    for part in top.all_parts.values():
        check_state_names(part, problems)
    return replace(system, down=system.parts[0].down)


def _expressions(system: System) -> list[Expr]:
    """Every expression of a System of parts."""
    exprs = [system.down, *system.definitions.values(), *(p.definition for p in system.parameters.values())]
    exprs += [time for event in system.events for time in (event.period, event.start)]
    for block in [system.transitions, *system.instants, *(event.transitions for event in system.events)]:
        for rule in block.rules:
            exprs += [rule.guard, rule.rate, *(value for _, value in (*rule.updates, *rule.impulses))]
    for term in (term for terms in system.rewards.values() for term in terms):
        exprs += [part for part in (term.where, term.value, term.after) if isinstance(part, Expr)]
    return [expr for expr in exprs if expr is not None]
