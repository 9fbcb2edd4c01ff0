"""Checks the arguments of a part against what its component declares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from markovrel.language.expansion.components import Blueprint
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.diagnostics import InputError, Span, closest
from markovrel.support.names import find_name, spelt_out


def checked_arguments(
    line: spec.PartLine, blueprint: Blueprint, passed: Sequence[spec.PartArgument]
) -> list[spec.PartArgument]:
    """The arguments of a part, with each name spelt as it is declared. None may be missing or repeated.

    ``passed`` are the arguments that a part further out gives to this one.
    """
    arguments: dict[tuple[str, ...], spec.PartArgument] = {}
    for argument in line.arguments:
        path = settable_path(blueprint, argument.path, line.component, argument.span)
        if path in arguments:
            raise InputError(f"the argument '{'.'.join(path)}' is given twice", argument.span)
        arguments[path] = argument if path == argument.path else replace(argument, path=path)
    supplied = {*arguments, *(argument.path for argument in passed)}
    for name, declaration in blueprint.settable.items():
        if declaration.value is None and declaration.kind != Declares.PARAM and (name,) not in supplied:
            message = f"the part '{line.name}' needs a value for the {declaration.kind} '{name}'"
            raise InputError(message, line.span, f"write {line.component}({name} = …)")
    return list(arguments.values())


def settable_path(blueprint: Blueprint, path: Sequence[str], component: str, span: Span | None) -> tuple[str, ...]:
    """The declared names of the inner parts and the value that an argument means."""
    if blueprint.is_network and path[1:]:
        return tuple(path)  # its parts are known only once its loops are unrolled
    known: Mapping[str, Any] = blueprint.settable
    if path[1:]:
        known = {name: line for name, line in blueprint.declared.items() if isinstance(line, spec.PartLine)}
    name = path[0] if path[0] in known else find_name(path[0], known)
    if name is None:
        meant = find_name(closest(path[0], [*known, *map(spelt_out, known)]) or "", known)
        hint = f"did you mean '{meant}'?" if meant else f"it has {', '.join(list(known)[:20]) or 'none'}"
        raise InputError(f"{component} has no {'part' if path[1:] else 'argument'} '{path[0]}'", span, hint)
    if not path[1:]:
        return (name,)
    return name, *settable_path(blueprint.component_for(known[name]), path[1:], known[name].component, span)
