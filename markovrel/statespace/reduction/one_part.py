"""One part of a System as a System of its own, whose names have lost the part's path: pump[2].λ is λ."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace

from markovrel.expressions.expr import Expr, leaves, node
from markovrel.expressions.shapes import rebuilt
from markovrel.model.system import Part, System, Transitions
from markovrel.statespace.reduction.modules import Partition, variables_in
from markovrel.statespace.reduction.subsystem import Subsystem
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.names import find_name


def part_named(system: System, name: str) -> Part:
    parts = {part.name: part for part in system.all_parts}
    full_name = find_name(name, parts) or find_name(name.replace(" ", "").replace('"', ""), parts)
    if full_name is None:
        element = next((other for other in parts if other.startswith(name + "[")), None)
        hint = f"name one of the array, such as '{element}'" if element else suggest(name, parts)
        raise InputError(f"the model has no part '{name}'", hint=hint or (None if parts else "it declares no parts"))
    if not parts[full_name].variables:
        raise InputError(f"the part '{full_name}' has no states of its own")
    return parts[full_name]


def part_title(system: System, part: Part) -> str:
    return f"{system.title}: {part.name}" if system.title else part.name


def without_path(part: Part, names: Iterable[str]) -> dict[str, str]:
    """Each name without the part's path, unless another name is then the same."""
    path = re.compile(re.sub(r"\\\[.*?\\\]", lambda index: f"(?:{index[0]})?", re.escape(part.name)) + r"\.(?=.)")
    shorter = {name: name[prefix.end() :] if (prefix := path.match(name)) else name for name in names}
    wanted = list(shorter.values())
    return {name: short if wanted.count(short) == 1 else name for name, short in shorter.items()}


def renaming(names: dict[str, str]) -> Callable[[Expr], Expr]:
    """A function that renames the parameters and abbreviations in an expression."""

    def renamed(part: Expr) -> Expr:
        is_named = part.op in ("param", "let") and part.value in names
        return node(part.op, *part.args, value=names[part.value]) if is_named else part

    return lambda expr: rebuilt(expr, renamed)


def part_alone(system: System, part: Part) -> System | None:
    """The System of one part, with the part's states and labels as its labels; None if it shares a rule."""
    partition = Partition(system, [[*part.variables, *variables_in([part.down] if part.down else [])]])
    module = partition.modules[partition.of_slot[part.variables[0].slot]]
    if len(module.variables) != len(part.variables):
        return None
    subsystem = Subsystem(system, module, part.down)
    prefix = part.name + "."
    members = {
        name.removeprefix(prefix): subsystem.expr(meaning)
        for name, meaning in system.definitions.items()
        if name.startswith(prefix) and (read := variables_in([meaning])) and set(read) <= set(part.variables)
    }
    alone = subsystem.system
    rates = [rate for block in (alone.transitions, *(e.transitions for e in alone.events)) for rate in block.rates]
    names = without_path(part, dict.fromkeys([*alone.parameters, *leaves(rates, "let")]))
    rename = renaming(names)
    members = {name: rename(meaning) for name, meaning in members.items() if name}
    others = [rename(meaning) for meaning in alone.definitions.values() if meaning.op in ("param", "let")]
    return replace(
        _with_expressions(alone, rename),
        title=part_title(system, part),
        parameters={
            names[name]: replace(
                parameter, name=names[name], definition=parameter.definition and rename(parameter.definition)
            )
            for name, parameter in alone.parameters.items()
        },
        definitions={name: meaning for name, meaning in alone.definitions.items() if meaning.op == "choice"}
        | {meaning.value: meaning for meaning in others}
        | members,
        labels={
            name: meaning for name, meaning in members.items() if meaning.kind == "bool" and name not in ("up", "down")
        },
        phases=[
            replace(
                phase,
                duration=rename(phase.duration),
                overrides={names.get(name, name): rename(value) for name, value in phase.overrides.items()},
            )
            for phase in alone.phases
        ],
    )


def _with_expressions(system: System, change: Callable[[Expr], Expr]) -> System:
    def changed(block: Transitions) -> Transitions:
        rules = [
            rule._replace(
                guard=change(rule.guard),
                updates=tuple((variable, change(value)) for variable, value in rule.updates),
                rate=change(rule.rate),
            )
            for rule in block.rules
        ]
        return Transitions([], rules)

    return replace(
        system,
        transitions=changed(system.transitions),
        instants=list(map(changed, system.instants)),
        events=[
            replace(
                event, period=change(event.period), start=change(event.start), transitions=changed(event.transitions)
            )
            for event in system.events
        ],
        down=system.down and change(system.down),
    )
