"""Lumping by symmetry: finds parts that no rule and no observed quantity can tell apart.

Hashes only propose groups. A group counts once a swap of two parts and a rotation of all of them,
which together generate every permutation, are shown to map the expressions onto themselves.
"""

import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, reduce

import numpy as np

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import ONE, ZERO, Expr, Variable, leaves, node, postorder
from markovrel.expressions.operations import STATE
from markovrel.model import system as system_model
from markovrel.model.system import Rule, System
from markovrel.statespace.instants import instant_label

Part = tuple[Variable, ...]
Group = list[Part]
Renaming = Mapping[int, int]  # of the variables' slots

_UNORDERED = ("add", "mul", "and", "or", "min", "max", "eq", "ne", "set")
_MOST_WORK = 3_000_000  # nodes visited in search of groups, once the first guess has failed


def _term(rule: Rule, kind: int) -> Expr:
    updates = node("set", *(node("tuple", node("var", value=v), e) for v, e in rule.updates))
    return node("tuple", rule.guard, instant_label(rule) if rule.impulses else rule.rate, updates, value=kind)


class Symmetry:
    def __init__(
        self,
        system: System,
        rules: Sequence[Sequence[Rule]],
        observed: Sequence[Expr],
        blocks: Sequence[Sequence[Rule]] = (),
        *,
        with_subtrees: bool = False,
    ) -> None:
        self._rules, self.blocks = rules, blocks
        self._terms = [_term(rule, kind) for kind, own in enumerate(rules) for rule in own]
        self._blocks = [node("set", *(_term(rule, -1) for rule in own)) for own in blocks]
        self._reads = [{v.slot for v in leaves([block], "var")} for block in self._blocks]
        self._writes = [{v.slot for rule in own for v, _ in rule.updates} for own in blocks]
        self._root = node("tuple", node("set", *self._terms), node("set", *self._blocks), *observed)
        self._nodes = postorder([self._root], lambda expr: bool(expr.uses & STATE))
        fixed = [expr for expr in self._nodes if not expr.uses & STATE]
        # Like parts have their own names for equal abbreviations.
        self._meanings = dict(zip(fixed, substitute(fixed, {}, inline=True) if system.parts else fixed))
        self._in_parts = {variable.slot for part in system.parts for variable in part.variables}
        self._forms: dict[Hashable, int] = {}
        self._slots: dict[Expr, int] = {}  # those that each node reads, as bits
        for expr in self._nodes:
            below = (self._slots[arg] for arg in expr.args if expr.uses & STATE)
            self._slots[expr] = 1 << expr.value.slot if expr.op == "var" else reduce(operator.or_, below, 0)

        self._plain = self._canonical({})
        self._present = len(self._forms)  # the forms of the model's own nodes have lower numbers
        self._shapes = self._canonical({}, anonymous=True)
        self._work = 0
        self.groups: list[Group] = []
        colours = self._colours()
        for family in _families_of_parts(system.variables, system.parts, colours):
            if len(family) < 2:
                continue
            taken = [{v for part in group for v in part} for group in self.groups]
            alike: dict[Hashable, Group] = defaultdict(list)
            for part in family:
                if not any(part[0] in members and not members <= set(part) for members in taken):
                    alike[tuple(colours.get(variable) for variable in part)].append(part)
            self.groups += [group for parts in alike.values() for group in self._split(parts)]
        if with_subtrees and len(set(colours.values())) < len(colours) - sum(
            len(g[0]) * (len(g) - 1) for g in self.groups
        ):
            for family in self._subtrees(colours):
                taken = [{v for part in group for v in part} for group in self.groups]
                inside = [set(part) for part in family]
                nests = all(
                    any(members <= own for own in inside) or all(map(members.isdisjoint, inside)) for members in taken
                )
                if nests and set().union(*inside) not in taken and self._work < _MOST_WORK:
                    self.groups += self._split(family)

    def _subtrees(self, colours: Mapping[Variable, int]) -> Iterator[Group]:
        """For the inputs of each gate, from the bottom up: the variables that only one of them depends on."""
        reads, shapes = self._slots, self._shapes
        causes = {variable: 1 << variable.slot for variable in colours}
        for rule in itertools.chain(*self._rules, *self.blocks):
            for variable, value in rule.updates:
                causes[variable] |= reads[rule.guard] | reads.get(rule.rate, 0) | reads[value]

        def members(slots: int) -> list[Variable]:
            return [variable for variable in causes if slots >> variable.slot & 1]

        @cache
        def with_causes(slots: int) -> int:
            wider = slots
            while (slots := reduce(operator.or_, (causes[v] for v in members(wider)), 0)) != wider:
                wider = slots
            return wider

        tried: set[tuple[int, ...]] = set()
        for gate in self._nodes:
            inputs = defaultdict(list)
            for arg in gate.args if gate.op in _UNORDERED and gate.op != "set" and gate.uses & STATE else ():
                inputs[shapes[arg]].append(reads[arg])
            for read in (own for own in inputs.values() if len(own) > 1 and tuple(own) not in tried):
                tried.add(tuple(read))
                for cones in dict.fromkeys([tuple(map(with_causes, read)), tuple(read)]):
                    once = shared = 0
                    for cone in cones:
                        once, shared = once | cone, shared | (once & cone)
                    alike: dict[Hashable, Group] = defaultdict(list)
                    for cone in cones:
                        part = tuple(sorted(members(cone & ~shared), key=lambda v: (colours[v], v.slot)))
                        alike[tuple(colours[v] for v in part)].append(part)
                    yield from (parts for key, parts in alike.items() if key and len(parts) > 1)

    def _canonical(self, renaming: Renaming, *, anonymous: bool = False) -> dict[Expr, int]:
        """A number for each node; equal numbers mean equal expressions, up to the order of sums and the like.

        Empty as soon as the renaming makes a node that the model does not have.
        """
        forms, found = self._forms, dict(self._plain) if renaming else {}
        renamed = sum(1 << slot for slot in renaming)
        moved = (expr for expr, slots in self._slots.items() if slots & renamed)
        key: Hashable
        for expr in moved if renaming else self._nodes:
            if expr.op == "var":
                v = expr.value
                array = None if v.slot in self._in_parts else v.array
                key = (v.low, v.high, v.kind, array) if anonymous else renaming.get(v.slot, v.slot)
            elif not expr.uses & STATE:
                key = self._meanings[expr]
            elif expr.op == "let":
                found[expr] = found[expr.args[0]]
                continue
            else:
                args = [found[arg] for arg in expr.args]
                key = (expr.op, expr.value, *(sorted(args) if expr.op in _UNORDERED else args))
            if renaming and forms.get(key, self._present) >= self._present:
                return {}
            found[expr] = forms.setdefault(key, len(forms))
        return found

    def _colours(self) -> dict[Variable, int]:
        """A hash of all the places in which each variable occurs. Interchangeable ones get the same."""
        shapes = self._shapes
        contexts: dict[Expr, int] = defaultdict(int)
        for expr in reversed(self._nodes):
            for place, arg in enumerate(expr.args if expr.uses & STATE else ()):
                contexts[arg] += hash((contexts[expr], shapes[expr], 0 if expr.op in _UNORDERED else place)) % 2**61
        return {expr.value: hash((contexts[expr], shapes[expr])) for expr in self._nodes if expr.op == "var"}

    @staticmethod
    def _generators(parts: Group) -> list[Renaming]:
        def rotation(some: Group) -> Renaming:
            return {a.slot: b.slot for here, there in zip(some, some[1:] + some[:1]) for a, b in zip(here, there)}

        return [rotation(parts[:2]), rotation(parts)][: len(parts) - 1]

    def _is_group(self, parts: Group) -> bool:
        if len({tuple((v.low, v.high, v.kind) for v in part) for part in parts}) > 1:
            return False
        self._work += len(self._nodes)
        images = (self._canonical(move) for move in self._generators(parts))
        return all(forms.get(self._root) == self._plain[self._root] and self._rests_alike(forms) for forms in images)

    def _rests_alike(self, forms: Mapping[Expr, int]) -> bool:
        """Whether the instant blocks, renamed to these forms, come to rest as before, though their order has changed.

        They do if the stretch that has changed runs to its end undisturbed, and falls into threads that share no
        variable that it sets, and that are only handed round.
        """
        before, after = ([own[block] for block in self._blocks] for own in (self._plain, forms))
        changed = [i for i, (old, new) in enumerate(zip(before, after)) if old != new]
        if not changed:
            return True
        low, high = changed[0], changed[-1] + 1
        while True:
            written = set().union(*self._writes[low:high])
            watcher = next((i for i in range(low) if self._reads[i] & written), low)
            if watcher == low:
                break
            low = watcher
        from scipy.cluster.hierarchy import DisjointSet

        threads = DisjointSet(range(low, high))
        users: dict[int, int] = {}
        for i in range(low, high):
            for slot in self._reads[i] & written:
                threads.merge(i, users.setdefault(slot, i))
        orders = [sorted(thread) for thread in threads.subsets()]
        return sorted([before[i] for i in own] for own in orders) == sorted([after[i] for i in own] for own in orders)

    def _split(self, parts: Group) -> list[Group]:
        if len(parts) < 2 or self._is_group(parts):
            return [parts] if len(parts) > 1 else []
        groups: list[Group] = []
        for part in parts if len(parts) > 2 else []:
            fitting = (g for g in groups if self._work < _MOST_WORK and self._is_group([g[0], part]))
            home = next(fitting, None)
            if home is None:
                groups.append([part])
            else:
                home.append(part)
        return [group for group in groups if len(group) > 1]

    def folded_rules(self) -> list[list[Rule]]:
        """Where each part has its own copy of a rule, the first of k equal parts fires for all, at k times the rate."""
        flat = [rule for own in self._rules for rule in own]
        forms = [self._plain[term] for term in self._terms]
        index = {form: i for i, form in enumerate(forms)}
        untouched = {index[form] for form, count in Counter(forms).items() if count == 1}
        for group in self.groups:
            owner = {variable: i for i, part in enumerate(group) for variable in part}
            same = [
                apply("and", *(apply("eq", node("var", value=a), node("var", value=b)) for a, b in zip(left, right)))
                for left, right in itertools.pairwise(group)
            ]
            runs = [ONE]
            for link in reversed(same):
                runs.insert(0, node("add", ONE, apply("if", link, runs[0], ZERO)))
            for orbit in self._orbits(group, index):
                owners = [{owner[v] for v, _ in flat[i].updates if v in owner} for i in orbit]
                if len(orbit) != len(group) or not untouched.issuperset(orbit) or {len(own) for own in owners} != {1}:
                    continue
                untouched -= set(orbit)
                for i, [place] in zip(orbit, owners):
                    guard = apply("and", apply("not", same[place - 1]), flat[i].guard) if place else flat[i].guard
                    flat[i] = flat[i]._replace(guard=guard, rate=apply("mul", runs[place], flat[i].rate))
        rules = iter(flat)
        return [list(itertools.islice(rules, len(own))) for own in self._rules]

    def _orbits(self, group: Group, index: Mapping[int, int]) -> list[list[int]]:
        """The sets of rules that the group's permutations turn into each other."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        moved = [self._canonical(move) for move in self._generators(group)]
        images, count = [index[forms[term]] for forms in moved for term in self._terms], len(self._terms)
        links = coo_array((np.ones(len(images)), (np.arange(len(images)) % max(count, 1), images)), (count, count))
        orbits: dict[int, list[int]] = defaultdict(list)
        for rule, label in enumerate(connected_components(links, directed=False)[1].tolist()):
            orbits[label].append(rule)
        return list(orbits.values())


def _families_of_parts(
    variables: Sequence[Variable], parts: Sequence[system_model.Part], colours: Mapping[Variable, int]
) -> Iterator[Group]:
    """Those within each declared part, then those of the other variables, then the parts side by side."""
    by_size: dict[int, Group] = defaultdict(list)
    for part in parts:
        if len(part.variables) > 1:
            yield from _families_of_parts(part.variables, part.parts, colours)
        by_size[len(part.variables)].append(part.variables)
    inside = {variable for part in parts for variable in part.variables}
    yield from _families([variable for variable in variables if variable not in inside], colours)
    yield from (family for size, family in by_size.items() if size and len(family) > 1)


def _families(variables: Sequence[Variable], colours: Mapping[Variable, int]) -> Iterator[Group]:
    """Sets of parts that might be interchangeable, the smallest parts first."""

    def grouped(members: Sequence[Variable], key: str) -> Group:
        found: dict[Hashable, list[Variable]] = defaultdict(list)
        for v in members:
            found[{"row": (v.array, v.index[:-1]), "array": v.array, "index": v.index[:1]}[key]].append(v)
        return [tuple(part) for part in found.values()]

    for row in grouped(variables, "row"):
        yield [(variable,) for variable in row]
    by_range: dict[Hashable, list[Variable]] = defaultdict(list)
    for array in grouped([variable for variable in variables if variable.array], "array"):
        slices = grouped(array, "index")
        if len(slices[0]) > 1:
            yield slices
        if len({tuple(colours.get(v) for v in part) for part in slices}) < len(slices):
            by_range[array[0].index[0], len(slices)] += array
    for members in by_range.values():
        if members[0].array != members[-1].array:
            yield grouped(members, "index")
