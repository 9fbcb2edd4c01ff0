"""Decides the tests such as ``β == 0`` in the rates of parts, so that a reader sees only the case that applies."""

from dataclasses import replace
from typing import Any

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import constant, substitute
from markovrel.expressions.expr import ZERO, Undefined, postorder
from markovrel.model.system import Transitions


def without_zero_tests(instance: Instance) -> tuple[Instance, list[str]]:
    """Return the model as it is while the tested parameters are not 0, and their names.

    A parameter that is 0 in the file keeps its test.
    """
    system = instance.system
    values = instance.valuation.parameters()
    blocks = [system.transitions, *(event.transitions for event in system.events)]
    tests = {
        test: test.args[0].value
        for test in postorder([rate for block in blocks for rate in block.rates])
        if test.op in ("eq", "ne") and test.args[0].op == "param" and test.args[1] is ZERO
    }
    tests = {test: name for test, name in tests.items() if not isinstance(values[name], Undefined) and values[name]}
    if not (tests and system.parts):
        return instance, []
    truths = {test: constant(test.op == "ne") for test in tests}

    def decided(moves: list[Any]) -> list[Any]:
        rates = substitute([move.rate for move in moves], truths)
        return [move._replace(rate=rate) for move, rate in zip(moves, rates) if rate is not ZERO]

    flow, *periodic = [Transitions(decided(block.moves), decided(block.rules)) for block in blocks]
    events = [replace(event, transitions=transitions) for event, transitions in zip(system.events, periodic)]
    return instance.of_subsystem(replace(system, transitions=flow, events=events)), list(dict.fromkeys(tests.values()))
