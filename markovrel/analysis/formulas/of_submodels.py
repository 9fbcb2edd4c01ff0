"""Prepares a hierarchical model for a formula: each ``measure(…)`` is replaced by the formula of its submodel.

The parameter then follows others as any derived one does, so it stays a symbol and is defined below the formula.
One whose submodel has no elementary formula stays a symbol of its own, with the number that the solver gives.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from markovrel.analysis.hierarchy.solver import SubmodelSolver
from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import EXACT, substitute
from markovrel.expressions.expr import AGE, Expr, Undefined, leaves, node, number, postorder
from markovrel.expressions.shapes import rebuilt
from markovrel.model.questions.closed_form import ClosedForm, FormulaRequest, Note, NoteKind, without_convolutions
from markovrel.model.submodel import Submodel, measured_parameters
from markovrel.model.system import System
from markovrel.support.diagnostics import Error, NoAnswer, printable

_MOST_STATES = 12  # of a submodel whose formula is sought; an empirical limit on its length
Derive = Callable[[Instance, FormulaRequest], ClosedForm]


class Flattened(NamedTuple):
    """A model without ``measure``, and the parameters that had to take a number for it."""

    instance: Instance
    unexplained: dict[str, set[str]]  # each with the parameters and itself that its number depends on

    def notes(self, request: FormulaRequest) -> list[Note]:
        """What a reader must know of the unexplained parameters. Raises NoAnswer if the request looks into one."""
        notes = []
        for name, inputs in self.unexplained.items():
            varied = {request.derivative, *(small.removeprefix("1-") for small in request.orders)}
            if hidden := sorted((inputs - {name}) & varied):
                raise NoAnswer(f"'{hidden[0]}' acts through '{name}', whose measure has no formula")
            text = f"{name} comes from a measure that has no formula. It was computed for the file's values."
            notes.append(Note(printable(text), NoteKind.CONDITION))
        return notes


def flattened(instance: Instance, derive: Derive) -> Flattened:
    system = instance.system
    measured = measured_parameters(system)
    if not measured:
        return Flattened(instance, {})
    parameters = dict(system.parameters)
    unexplained = {}
    for name, submodels in measured.items():
        formulas = {submodel: _formula_of(submodel, derive) for submodel in submodels}
        definition = parameters[name].definition
        assert definition is not None
        if all(formulas.values()):
            definition = _with_formulas(definition, formulas)
        else:
            value = instance.valuation.parameters()[name]
            definition = None if isinstance(value, Undefined) else number(value)
            unexplained[name] = _inputs_of(name, system)
        parameters[name] = replace(parameters[name], definition=definition)
    return Flattened(instance.of_subsystem(replace(system, parameters=parameters)), unexplained)


def _with_formulas(definition: Expr, formulas: dict[Submodel, Expr | None]) -> Expr:
    def written_out(part: Expr) -> Expr:
        if part.op != "measure":
            return part
        submodel = part.args[0].value
        formula = formulas[submodel]
        assert formula is not None
        inputs = (node("param", value=name) for name in submodel.inputs)
        return substitute([formula], dict(zip(inputs, part.args[1:])))[0]

    return rebuilt(definition, written_out)


def _inputs_of(name: str, system: System) -> set[str]:
    names = [name]
    for each in names:
        used = leaves(filter(None, [system.parameters[each].definition]), "param")
        names += [other for other in used if other not in names]
    return set(names)


def _formula_of(submodel: Submodel, derive: Derive) -> Expr | None:
    """The submodel's measure in its inputs, or None if it has no formula that the model language could hold."""
    solver = submodel.solve
    assert isinstance(solver, SubmodelSolver)
    try:
        if solver.instance.chain().size > _MOST_STATES:
            return None
        inner = flattened(solver.instance, derive)
        if inner.unexplained:
            return None
        own = {name: p.definition for name, p in inner.instance.system.parameters.items() if p.definition}
        time = math.inf if solver.query.takes_time and submodel.time is None else None
        form = derive(inner.instance.with_meanings(own), FormulaRequest(solver.query, time, expand=True))
    except Error:
        return None
    if form.loop is not None or form.case is not None:
        return None
    [formula] = substitute([without_convolutions(form.whole)], {AGE: submodel.time} if submodel.time else {})
    is_elementary = all(
        part.op in EXACT or part.op == "number" or (part.op == "param" and part.value in submodel.inputs)
        for part in postorder([formula])
    )
    return formula if is_elementary else None
