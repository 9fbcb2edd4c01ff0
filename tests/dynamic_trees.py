"""Random dynamic fault trees, and their meaning by plain enumeration. It shares no code with markovrel."""

import itertools
import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply

SPARES = ("wsp", "csp", "hsp")
PRIORITIES = ("pand", "pand-excl", "por", "por-excl")


class Tree(NamedTuple):
    top: str
    events: dict  # name: attributes
    gates: dict  # name: kind, children; each after its children
    dependencies: list  # probability, trigger, dependents
    restrictions: list  # kind, children

    def text(self):
        lines = [f"toplevel {self.top}"]
        lines += [f"{name} " + " ".join(f"{k}={v}" for k, v in own.items()) for name, own in self.events.items()]
        lines += [f"{name} {kind} {' '.join(children)}" for name, (kind, children) in self.gates.items()]
        for i, (p, trigger, dependents) in enumerate(self.dependencies):
            lines.append(f"D{i} {'fdep' if p == 1 else f'pdep={p}'} {trigger} {' '.join(dependents)}")
        lines += [f"R{i} {kind} {' '.join(children)}" for i, (kind, children) in enumerate(self.restrictions)]
        return ";\n".join(lines) + ";\n"


def random_tree(random):
    events, gates, spares = {}, {}, []

    def event():
        life = {"lambda": random.choice([0, 0.5, 1, 1, 2, 3]), "phases": random.choice([1, 1, 1, 1, 2])}
        life |= random.choice([{}, {"dorm": 0}, {"dorm": 0.5}, {"dorm": 2}])
        events[name := f"E{len(events)}"] = life if random.random() < 0.88 else {"prob": random.choice([0.3, 1])}
        return name

    def subtree(depth):
        if depth == 0 or len(events) > 4 or (depth < 3 and random.random() < 0.3):
            return event()
        kind, children = random.choice(["and", "and", "or", "vot2", *PRIORITIES, *SPARES, *SPARES]), []
        for _ in range(random.choice([2, 2, 3])):
            known = [own for own in (spares if kind in SPARES else [*events, *gates]) if own not in children]
            is_shared = known and random.random() < (0.6 * bool(children) if kind in SPARES else 0.15)
            children.append(random.choice(known) if is_shared else subtree(depth - 1))
        spares.extend(children if kind in SPARES else [])
        gates[name := f"G{len(gates)}"] = kind, children
        return name

    top = subtree(3)
    if len(events) > 7:
        return random_tree(random)
    if random.random() < 0.3:
        subtree(1)  # it can act only through dependencies, restrictions and spares
    names = [*events, *gates]
    dependencies = [
        (random.choice([1, 1, 0.4]), random.choice(names), random.sample([*events], random.choice([1, 2])))
        for _ in range(random.choice([0, 0, 1, 2]) * (len(events) > 1))
    ]
    restrictions = [
        (random.choice(["seq", "seq", "mutex"]), random.sample(names, min(len(names), random.choice([2, 2, 3]))))
        for _ in range(random.choice([0, 0, 1, 1, 2]))
    ]
    return Tree(top, events, gates, dependencies, restrictions)


class State(NamedTuple):
    stages: tuple = ()  # an event's name, once for each stage but the last that it has passed
    failed: frozenset = frozenset()
    disabled: frozenset = frozenset()
    using: frozenset = frozenset()  # pairs of a spare gate and its child
    claimed: frozenset = frozenset()
    active: frozenset = frozenset()
    tossed: frozenset = frozenset()
    doomed: frozenset = frozenset()  # the dependencies that won their toss, and the events that failed their own


class Meaning:
    def __init__(self, tree):
        self.tree, self.step = tree, cache(self.step)
        self.spares = {name: children for name, (kind, children) in tree.gates.items() if kind in SPARES}
        self.order = sorted(tree.gates, key=self.height)
        self.heads = {child for children in self.spares.values() for child in children}
        self.modules = {name: self.module(name) for name in [*self.heads, tree.top]}
        self.cold = set().union(*(self.under(name) for name, (kind, _) in tree.gates.items() if kind == "csp"))
        self.cold = self.cold.union(*(self.modules[head] for head in self.heads & self.cold))

    def height(self, name):
        return 1 + max(map(self.height, self.tree.gates[name][1])) if name in self.tree.gates else 0

    def under(self, name):
        return {name}.union(*map(self.under, self.tree.gates.get(name, ("", []))[1]))

    def module(self, name):
        found = {name}
        for _ in self.tree.gates:
            for gate, (kind, children) in self.tree.gates.items():
                if kind not in SPARES and found & {gate, *children}:
                    found |= {gate, *children}
        return found

    def overlaps(self):
        heads = self.heads - self.modules[self.tree.top]
        return any(a in self.modules[b] for a, b in itertools.permutations(heads, 2))

    def activated(self, state):
        active = set(state.active)
        for _ in self.spares:
            active = active.union(*(self.modules[child] for gate, child in state.using if gate in active))
        return state._replace(active=frozenset(active))

    def step(self, state, events):
        """The state after these events fail at once; None if that breaks a restriction."""
        failed, disabled, using, claimed = (
            {*state.failed, *events},
            {*state.disabled},
            dict(state.using),
            {*state.claimed},
        )
        for name in self.order:
            kind, children = self.tree.gates[name]
            if name in failed or name in disabled:
                continue
            now = [child in failed for child in children]
            new = sum(child not in state.failed for child in children if child in failed)
            fails = {"and": all(now), "or": any(now), "vot2": sum(now) >= 2, "pand": all(now), "por": now[0]}.get(
                kind.removesuffix("-excl")
            )
            is_wrong = kind.endswith("-excl") and new > 1
            is_wrong |= kind.startswith("pand") and now != sorted(now, reverse=True)
            is_wrong |= kind.startswith("por") and any(now) and not now[0]
            if kind in SPARES and using[name] in failed:
                free = [own for own in children[children.index(using.pop(name)) :] if own not in failed | claimed]
                using |= {name: free[0]} if free else {}
                claimed, fails = claimed | {*free[:1]}, not free
            if is_wrong or fails:
                (disabled if is_wrong else failed).add(name)
        for kind, children in self.tree.restrictions:
            now = [child in failed for child in children]
            if sum(now) > 1 if kind == "mutex" else now != sorted(now, reverse=True):
                return None
        sets = map(frozenset, (failed, disabled, using.items(), claimed))
        return self.activated(state._replace(**dict(zip(("failed", "disabled", "using", "claimed"), sets))))

    def at_rest(self, state, weight):
        """Pairs of a state and its weight, once nothing more is due."""
        due = [event for event in self.tree.events if event in state.doomed]
        for i, (p, trigger, dependents) in enumerate(self.tree.dependencies):
            if trigger in state.failed and i not in state.tossed:
                missed = state._replace(tossed=state.tossed | {i})
                hit = self.at_rest(missed._replace(doomed=state.doomed | {i}), weight * p)
                return hit + (self.at_rest(missed, weight * (1 - p)) if p < 1 else [])
            due += dependents if i in state.doomed else []
        for event in due:
            if event not in state.failed and (after := self.step(state, (event,))):
                return self.at_rest(after, weight)
        return [(state, weight)]

    def starts(self):
        tree, firsts = self.tree, {gate: children[0] for gate, children in self.spares.items()}
        dormant = set().union(*(self.modules[head] for head in self.heads)) - self.modules[tree.top]
        active = frozenset({*tree.events, *tree.gates} - dormant)
        first = self.activated(
            State(using=frozenset(firsts.items()), claimed=frozenset(firsts.values()), active=active)
        )
        held = set().union(*(self.under(child) for _, children in tree.restrictions for child in children))
        chances = {name: own["prob"] for name, own in tree.events.items() if "prob" in own}
        for hits in itertools.product([True, False], repeat=len(chances)):
            weight = math.prod(p if hit else 1 - p for p, hit in zip(chances.values(), hits))
            names = frozenset(itertools.compress(chances, hits))
            yield from (
                self.at_rest(self.step(first._replace(doomed=names & held), names - held), weight) if weight else ()
            )

    def moves(self, state):
        for name, own in self.tree.events.items():
            rate = own.get("lambda", 0) * (1 if name in state.active else own.get("dorm", name not in self.cold))
            if name in state.failed or not rate:
                continue
            if state.stages.count(name) + 1 < own["phases"]:
                yield state._replace(stages=tuple(sorted((*state.stages, name)))), rate
            elif after := self.step(state, (name,)):
                yield from self.at_rest(after, rate)

    def unreliability(self, time):
        states, places, rates = [None], {}, Counter()

        def place(state):
            if self.tree.top not in state.failed and state not in places:
                places[state] = len(states)
                states.append(state)
            return places.get(state, 0)

        starts = [(place(state), weight) for state, weight in self.starts()]
        for source, state in enumerate(states):
            for target, rate in self.moves(state) if state else ():
                rates[source, place(target)] += rate
                rates[source, source] -= rate
        rates[0, 0] = 0
        generator = coo_array(([*map(float, rates.values())], tuple(zip(*rates))), shape=(len(states), len(states)))
        reached = expm_multiply(generator.tocsr() * time, np.eye(1, len(states))[0])
        return sum(weight * reached[start] for start, weight in starts)
