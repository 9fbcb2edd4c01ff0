"""A static model as an Open-PSA file."""

import re
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from markovrel.expressions.expr import ONE, Expr, number, postorder
from markovrel.expressions.notation import decimal_text
from markovrel.formats.open_psa.basic_events import BasicEvent, basic_events, cannot_hold, state_test
from markovrel.language.expansion.deviates import deviates_in
from markovrel.model import spec
from markovrel.model.logic.structure import Gate, GateKind, gates_under, negation, structure_of
from markovrel.model.system import System
from markovrel.support.diagnostics import InputError, printable
from markovrel.support.names import ascii_name, unused_name
from markovrel.support.options import flag
from markovrel.support.units import HOURS

_Lines = list[str]
_SAME = "add mul neg pow min max abs sqrt exp floor ceil log and or not eq lt gt"
_TAGS = {**{op: op for op in _SAME.split()}, "ne": "df", "le": "leq", "ge": "geq", "if": "ite"}


def _element(tag: str, children: Sequence[_Lines] = (), label: str = "", **attributes: object) -> _Lines:
    """Return the lines of an XML element. The attributes are identifiers and numbers, which need no escapes."""
    opening = tag + "".join(f' {name}="{value}"' for name, value in attributes.items())
    inner = [f"<label>{escape(printable(label), quote=False)}</label>"] if label.strip() else []
    inner += [line for child in children for line in child]
    return [f"<{opening}>", *("  " + line for line in inner), f"</{tag}>"] if inner else [f"<{opening}/>"]


def _identifier(name: str) -> str:
    is_plain = re.fullmatch(r"[A-Za-z_]\w*(-\w+)*", name, re.ASCII)
    return name if is_plain else ascii_name(name.replace("]", ""))


class _Writer:
    def __init__(self, model: spec.Spec, system: System) -> None:
        self._system = system
        self._events = basic_events(system)
        self._docs = {line.name: line.doc for line in model.statements if isinstance(line, spec.Declaration)}
        self._deviates = {deviate.parameter: deviate for deviate in deviates_in(model, system)}
        self._names: dict[object, str] = {}
        self._taken: set[str] = set()
        self._used: dict[str, BasicEvent] = {}
        self._values: list[Expr] = []  # the parameters and abbreviations that are referred to

    def _name(self, thing: object, wanted: str) -> str:
        if thing not in self._names:
            self._names[thing] = unused_name(_identifier(wanted), self._taken)
            self._taken.add(self._names[thing])
        return self._names[thing]

    def _basic_event(self, gate: Gate) -> _Lines:
        assert gate.condition is not None
        direct = state_test(gate.condition)
        test = direct or state_test(negation(gate.condition))
        if test is None or test[0] not in self._events:
            cannot_hold("a down set that is more than gates over the parts")
        event = self._events[test[0]]
        self._used[name := self._name(event.part, event.part.name)] = event
        reference = _element("basic-event", name=name)
        is_negated = gate.is_negated ^ (direct is None) ^ (test[1] != event.failed)
        return _element("not", [reference]) if is_negated else reference

    def _reference(self, gate: Gate) -> _Lines:
        return self._basic_event(gate) if gate.kind == GateKind.EVENT else _element("gate", name=self._names[gate])

    def _formula(self, gate: Gate) -> _Lines:
        if gate.kind == GateKind.EVENT:
            return self._basic_event(gate)
        inputs = [self._reference(child) for child in gate.inputs]
        if gate.kind == GateKind.VOTE:
            if any(weight != 1 for weight in gate.weights):
                cannot_hold("a vote whose inputs have different weights")
            return _element("atleast", inputs, min=gate.least)
        inputs = [list(lines) for lines in dict.fromkeys(map(tuple, inputs))]
        if not inputs:
            return _element("constant", value=str(gate.kind == GateKind.AND).lower())
        return _element(gate.kind.value, inputs) if inputs[1:] else inputs[0]

    def gates(self, top: Gate) -> Iterator[_Lines]:
        gates = [gate for gate in reversed(gates_under(top)) if gate.kind != GateKind.EVENT or gate is top]
        for gate in (gate for gate in gates if gate.name and gate.kind != GateKind.EVENT):
            self._name(gate, f"not_{gate.name}" if gate.is_negated else gate.name)
        for i, gate in enumerate(gates):
            self._name(gate, f"gate{i}" if i else "top")
        for gate in gates:
            label = "" if gate.is_negated else self._docs.get(gate.name, "")
            yield _element("define-gate", [self._formula(gate)], label, name=self._names[gate])

    def _expression(self, root: Expr) -> _Lines:
        done: dict[Expr, _Lines] = {}
        for expr in postorder([root], lambda part: part.op != "let"):
            done[expr] = self._operation(expr, [done[arg] for arg in expr.args if expr.op != "let"])
        return done[root]

    def _operation(self, expr: Expr, args: Sequence[_Lines]) -> _Lines:
        if expr.op == "number":
            digits = decimal_text(abs(expr.value)) or repr(abs(float(expr.value)))
            return _element("float", value=f"-{digits}" if expr.value < 0 else digits)
        if expr.op == "time":
            time = _element("system-mission-time")  # it is in hours
            hours = number(HOURS[self._system.unit])
            return time if hours is ONE else _element("div", [time, self._expression(hours)])
        if expr.op == "param" and self._system.parameters[expr.value].role:
            return self._expression(self._definition(expr))
        if expr.op in ("param", "let"):
            if expr not in self._names:
                self._values.append(expr)
            return _element("parameter", name=self._name(expr, expr.value))
        if expr.op == "inv":
            return _element("div", [_element("float", value=1), *args])
        if expr.op == "log" and args[1:]:
            return _element("div", [_element("log", [arg]) for arg in args])
        return _element(_TAGS.get(expr.op) or cannot_hold(f"the operation '{expr.op}'"), args)

    def _definition(self, expr: Expr) -> Expr:
        definition = expr.args[0] if expr.op == "let" else self._system.parameters[expr.value].definition
        if definition is None:
            raise InputError(
                f"the parameter '{expr.value}' has no value",
                hint=f"give it with {flag('--set', expr.value + '=VALUE')}",
            )
        return definition

    def _value(self, expr: Expr) -> _Lines:
        if (deviate := self._deviates.get(expr.value)) is None:
            return self._expression(self._definition(expr))
        args = [self._expression(arg) for arg in deviate.arguments]
        if deviate.law in ("histogram", "steps"):
            lines = _element("histogram", [args[0], *(_element("bin", pair) for pair in zip(args[1::2], args[2::2]))])
        else:
            lines = _element(f"{deviate.law}-deviate", args)
        return lines if deviate.scale in (None, ONE) else _element("mul", [lines, self._expression(deviate.scale)])

    def data(self) -> Iterator[_Lines]:
        for name, event in self._used.items():
            parameter = (
                self._system.parameters.get(event.arguments[0].value) if event.arguments[0].op == "param" else None
            )
            is_open = event.law is None and parameter is not None and parameter.role and parameter.definition is None
            args = [] if is_open else [self._expression(arg) for arg in event.arguments]
            yield _element("define-basic-event", [_element(event.law, args)] if event.law else args, name=name)
        for expr in self._values:  # it grows meanwhile
            label = self._docs.get(expr.value, "")
            yield _element("define-parameter", [self._value(expr)], label, name=self._names[expr])


def as_open_psa(model: spec.Spec, system: System) -> str:
    writer = _Writer(model, system)
    if system.down is None:
        raise InputError("an Open-PSA file needs a top event, and this model has no down set", hint="add 'down when …'")
    gates = list(writer.gates(structure_of(system, system.down)))
    tree = _element("define-fault-tree", gates, name=_identifier(Path(system.name).stem))
    lines = _element("opsa-mef", [tree, _element("model-data", list(writer.data()))], system.title)
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *lines, ""])
