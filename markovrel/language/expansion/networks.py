"""A network is a part whose inner parts are its links and nodes, and whose member ``connected`` holds its graph."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.connectivity import Link, Topology
from markovrel.expressions.expr import TRUE, Expr, node
from markovrel.language.expansion.declarations import Declared
from markovrel.language.expansion.frame import Given, PartFrame, Unrolled
from markovrel.language.expansion.part_arguments import checked_arguments, settable_path
from markovrel.language.expansion.pending import Pending
from markovrel.model import spec
from markovrel.support.diagnostics import InputError, LimitError, suggest
from markovrel.support.limits import MAX_PARTS

_ONLY_LINKS = "a network holds only links and nodes, with 'for', 'if', 'let' and 'const'"


class NetworkFrame(PartFrame):
    """The frame of a ``network`` block. Its links see the names around it, and their parts hide none of those."""

    def lay_out(self) -> None:
        errors = self.whole.problems.error_count
        self._nodes: dict[str, int] = {}
        self._links: list[Link] = []
        self._link_steps: list[tuple[Unrolled, PartFrame | None]] = []
        self._node_steps: dict[int, tuple[Unrolled, PartFrame | None]] = {}
        self._parallels = Counter[str]()
        self._has_variables = False
        self.read(self.blueprint.statements, self.blueprint.faulty)
        self._unroll(self.blueprint.statements, {}, None, 1)
        self._is_laid_out = True
        for step in self.steps:
            with self.reporting:
                self._add(step)
        self.steps = []
        if self.whole.problems.error_count > errors or self.blueprint.faulty:
            raise InputError([])
        if not self._nodes:
            raise InputError(f"the network '{self.name}' has no links", self.line.span, "write them as 'a -- b : …'")
        for name, [first, *_] in self.passed_on.items():
            if name not in self.parts:
                message = f"the network '{self.name}' has no part '{name}'"
                raise InputError(message, first.argument.span, suggest(name, self.parts))

    def _add(self, step: Unrolled) -> None:
        line = step.line
        if isinstance(line, spec.Declaration) and line.kind in (spec.Declares.LET, spec.Declares.CONST):
            return
        if not isinstance(line, spec.NetworkLine):
            raise InputError(_ONLY_LINKS, line.span)
        names = [self.node_name(end.name, end.indices, end.bare, end.span, step.scope) for end in line.ends]
        ends = [self._nodes.setdefault(name, len(self._nodes)) for name in names]
        name = "-".join(names)
        if len(ends) == 1:
            if ends[0] in self._node_steps:
                raise InputError(f"the node '{name}' is declared twice", line.span)
            self._node_steps[ends[0]] = step, self._part(line, name, step)
            return
        if ends[0] == ends[1]:
            raise InputError(f"this link joins '{names[0]}' to itself", line.span)
        self._parallels[name] += 1
        if self._parallels[name] > 1:
            name += f" {self._parallels[name]}"
        self._links.append(Link(ends[0], ends[1], line.is_one_way))
        self._link_steps.append((step, self._part(line, name, step)))

    def _part(self, line: spec.NetworkLine, name: str, step: Unrolled) -> PartFrame | None:
        """Make the part of a link or a node, if it has one of its own."""
        if line.part is None:
            return None
        if name == "connected" or name in self.lines:
            raise InputError(f"the name '{name}' is taken, so a part of the network cannot have it", line.span)
        if len(self.all_parts) >= MAX_PARTS:
            raise LimitError(f"the model passes the limit of {MAX_PARTS:,} parts", line.span)
        named = replace(line.part, name=name)
        blueprint = self.blueprint.component_for(named)
        if not blueprint.has_down:
            message = f"the component {named.component} has no down set"
            raise InputError(message, named.span, "a link or a node works while its part is up")
        passed = []
        for given in self.passed_on.get(name, []):
            path = settable_path(blueprint, given.argument.path, named.component, given.argument.span)
            passed.append(given._replace(argument=replace(given.argument, path=path)))
        arguments = checked_arguments(named, blueprint, [given.argument for given in passed])
        own = [Given(argument, self, step.scope) for argument in arguments]
        part = PartFrame(blueprint, self, named, (), own + passed)
        part.lay_out()
        self.lines[name] = named
        self.blueprint.places[id(named)] = self.blueprint.places[id(line)]  # for the order in which crews serve
        self.parts[name] = [part]
        return part

    def settle(self, kinds: object = Declared) -> None:
        for meaning in (*self.names.values(), self._connected):
            self.whole.agenda.settle(meaning)

    def find(self, name: str, as_unit: bool) -> Expr | Pending | None:
        assert self.outer is not None
        return self.names.get(name) or self.outer.find(name, as_unit)

    def _works(self, step: Unrolled, part: PartFrame | None) -> Expr:
        assert isinstance(step.line, spec.NetworkLine)
        if part is not None:
            return apply("not", part.sets[None].get()) if None in part.sets else TRUE
        return TRUE if step.line.condition is None else self.guard(step.line.condition, step.scope)

    def _all_terminal(self) -> Expr:
        if not self._nodes:
            raise InputError([])  # ``lay_out`` has said why
        works = [self._works(*entry) for entry in self._link_steps]
        works += [self._works(*self._node_steps[i]) if i in self._node_steps else TRUE for i in self._nodes.values()]
        topology = Topology(self.name, tuple(self._nodes), tuple(self._links), tuple(self._nodes.values()))
        outward = node("connects", *works, value=topology)
        if not topology.has_one_way_links:
            return outward
        return node("and", outward, node("connects", *works, value=topology.reversed()))

    @cached_property
    def _connected(self) -> Pending:
        return self.pending("connected", self.line.span, self._all_terminal)

    def member(self, name: str) -> Expr | Pending | None:
        if name == "connected":
            return self._connected
        return node("part", value=self.parts[name][0].name) if name in self.parts else None

    @property
    def members(self) -> list[str]:
        return ["connected", *self.parts]
