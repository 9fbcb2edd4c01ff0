"""Some variables of a System as a System of their own, with their names, for a formula or a diagram."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from markovrel.expressions.expr import Expr, node, postorder
from markovrel.expressions.shapes import rebuilt
from markovrel.model.system import Part, Rule, System, Transitions
from markovrel.statespace.reduction.modules import Module


def as_one_module(modules: Sequence[Module], system: System) -> Module:
    """The union of some modules. Its blocks and events keep the order of the file, in which they fire."""
    if len(modules) == 1:
        return modules[0]
    return Module(
        sorted((variable for module in modules for variable in module.variables), key=lambda variable: variable.slot),
        [rule for module in modules for rule in module.rules],
        [block for block in system.instants if any(block in module.instants for module in modules)],
        [event for event in system.events if any(event in module.events for module in modules)],
    )


class Subsystem:
    """A module as a ``system`` of its own. The module's rules must read and set its own variables only."""

    def __init__(self, whole: System, module: Module, down: Expr | None = None) -> None:
        left_outside = Counter(variable.array for variable in whole.variables)
        left_outside.subtract(variable.array for variable in module.variables)
        self._variables = {
            variable: replace(variable, slot=slot, array=None, index=())
            if left_outside[variable.array]
            else replace(variable, slot=slot)
            for slot, variable in enumerate(module.variables)
        }
        self._used: set[Expr] = set()
        system = replace(
            whole,
            variables=list(self._variables.values()),
            transitions=self._rules(module.rules),
            instants=[self._rules(block.rules) for block in module.instants],
            events=[
                replace(
                    e,
                    period=self.expr(e.period),
                    start=self.expr(e.start),
                    transitions=self._rules(e.transitions.rules),
                )
                for e in module.events
            ],
            phases=[replace(phase, down=None) for phase in whole.phases],
            repeated_phases=(),
            down=down and self.expr(down),
            labels={},
            rewards={},
            parts=self._parts(whole.parts),
        )
        self.system = system if whole.phases else self._without_unused_names(system)

    def expr(self, expr: Expr) -> Expr:
        """An expression of the whole System, in the variables of this one."""
        self._used.update(postorder([expr]))
        return rebuilt(expr, lambda part: node("var", value=self._variables[part.value]) if part.op == "var" else part)

    def _rules(self, rules: Iterable[Rule]) -> Transitions:
        def translated(rule: Rule) -> Rule:
            updates = tuple((self._variables[variable], self.expr(value)) for variable, value in rule.updates)
            return Rule(self.expr(rule.guard), updates, self.expr(rule.rate), rule.span)

        return Transitions([], list(map(translated, rules)))

    def _parts(self, parts: Sequence[Part]) -> list[Part]:
        """The outermost parts that lie wholly in the module."""
        inside = []
        for part in parts:
            if part.variables and all(variable in self._variables for variable in part.variables):
                variables = tuple(self._variables[variable] for variable in part.variables)
                inside.append(replace(part, variables=variables, down=None, parts=tuple(self._parts(part.parts))))
            else:
                inside += self._parts(part.parts)
        return inside

    def _without_unused_names(self, system: System) -> System:
        used = set(self._used)
        waiting = list(self._used)
        while waiting:
            if (expr := waiting.pop()).op == "param" and (meaning := system.parameters[expr.value].definition):
                waiting += set(postorder([meaning])) - used
                used.update(waiting)
        names = {expr.value for expr in used if expr.op == "param"}
        return replace(
            system,
            parameters={name: entry for name, entry in system.parameters.items() if name in names},
            definitions={
                name: entry for name, entry in system.definitions.items() if entry in used or entry.op == "choice"
            },
        )
