"""The conditions over several modules as a graph of gates, rewritten so that their decision diagram is quick to build.

Like gates are coalesced and common inputs factored out. Events that only ever occur together form a bundle, which is
one variable while the diagram is built (Dutuit and Rauzy, IEEE Trans. Reliab. 45(3), 1996).
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from markovrel.expressions.expr import Expr, node
from markovrel.expressions.operations import STATE
from markovrel.statespace.reduction.modules import MIXED, NOBODY, Partition

_DUALS = {"and": "or", "or": "and"}
_UNORDERED = ("add", "mul", "and", "or", "min", "max")


class Gates:
    """The leaves are atoms: the largest pieces of the roots that read one module only."""

    def __init__(self, partition: Partition, roots: Sequence[Expr]) -> None:
        self.of_module: dict[int, dict[Expr, int]] = {}
        self.args: dict[Expr, Sequence[Expr]] = {}  # of each gate, as rewritten
        self.bundles: set[Expr] = set()  # their arguments are atoms and bundles that nothing else reads
        self._roots, self.owner = roots, partition.owner
        pending, seen = list(roots)[::-1], set()
        while pending:
            expr = pending.pop()
            if expr in seen:
                continue
            seen.add(expr)
            if (owner := partition.owner(expr)) == MIXED:
                self.args[expr] = self._gathered(expr)
                pending += self.args[expr][::-1]
            elif owner != NOBODY:
                own = self.of_module.setdefault(owner, {})
                own[expr] = len(own)
        self._coalesce()
        self._factor()
        self._coalesce()
        while self._bundle():
            self._coalesce()

    def _gathered(self, expr: Expr) -> Sequence[Expr]:
        """A count within one module is one atom, so that its parts stay interchangeable."""
        if expr.op not in _UNORDERED:
            return expr.args
        groups = defaultdict(list)
        for i, arg in enumerate(expr.args):
            groups[owner if (owner := self.owner(arg)) >= 0 else -1 - i].append(arg)
        return [group[0] if len(group) == 1 else node(expr.op, *group) for group in groups.values()]

    def bottom_up(self, roots: Iterable[Expr]) -> list[Expr]:
        found, seen, pending = [], set(), [(root, False) for root in roots][::-1]
        while pending:
            expr, is_ready = pending.pop()
            if is_ready:
                found.append(expr)
            elif expr in self.args and expr not in seen:
                seen.add(expr)
                pending += [(expr, True), *((arg, False) for arg in self.args[expr][::-1])]
        return found

    def _gate(self, op: str, inputs: Sequence[Expr]) -> Expr:
        if len(inputs) == 1:
            return inputs[0]
        self.args[gate := Expr(op, tuple(inputs))] = inputs
        return gate

    def _coalesce(self) -> None:
        args, gates = self.args, self.bottom_up(self._roots)
        for gate in gates:
            args[gate] = [
                args[arg][0] if len(args.get(arg, ())) == 1 and arg.op in ("let", *_DUALS) else arg
                for arg in args[gate]
            ]
        gates = self.bottom_up(self._roots)
        uses = Counter([*self._roots, *(arg for gate in gates for arg in args[gate])])

        def is_inlined(arg: Expr, gate: Expr) -> bool:
            return arg.op == gate.op and arg in args and uses[arg] == 1 and arg not in self.bundles

        for gate in gates[::-1]:
            if gate.op in _DUALS and uses[gate]:
                pending, found = list(args[gate])[::-1], dict[Expr, None]()
                while pending:
                    if is_inlined(arg := pending.pop(), gate):
                        pending, uses[arg] = pending + list(args[arg])[::-1], 0
                    else:
                        found[arg] = None
                args[gate] = list(found)

    def _factor(self) -> None:
        """(a and b) or (a and c) is a and (b or c)."""
        args, pending = self.args, [gate for gate in self.bottom_up(self._roots) if gate.op in _DUALS]
        while pending:
            gate = pending.pop()
            dual, readers = _DUALS[gate.op], defaultdict(list)
            for term in args[gate]:
                for arg in args.get(term, ()) if term.op == dual else ():
                    readers[arg].append(term)
            kept = dict.fromkeys(args[gate])
            for having in sorted(readers.values(), key=len, reverse=True):
                if len(terms := [term for term in having if term in kept]) > 1:
                    common = set.intersection(*(set(args[term]) for term in terms))
                    rests = [[arg for arg in args[term] if arg not in common] for term in terms]
                    inner = [self._gate(gate.op, [self._gate(dual, rest) for rest in rests])] if all(rests) else []
                    pending += inner
                    for term in terms:
                        del kept[term]
                    kept[self._gate(dual, [arg for arg in args[terms[0]] if arg in common] + inner)] = None
            args[gate] = list(kept)

    def _bundle(self) -> bool:
        readers: dict[Expr, list[Expr]] = defaultdict(list)
        for gate in self.bottom_up(self._roots):
            for arg in () if gate in self.bundles else self.args[gate]:
                readers[arg].append(gate)
        together, roots = defaultdict(list), set(self._roots)
        for arg, gates in readers.items():
            is_free = arg in self.bundles or (
                arg not in self.args and len(self.of_module.get(self.owner(arg), ())) == 1
            )
            if is_free and arg not in roots and {gate.op for gate in gates} in ({"and"}, {"or"}):
                together[tuple(gates)].append(arg)
        found = [(parents, members) for parents, members in together.items() if len(members) > 1]
        for parents, members in found:
            self.bundles.add(bundle := self._gate(parents[0].op, members))
            swaps = dict.fromkeys(members, bundle)
            for gate in parents:
                self.args[gate] = list(dict.fromkeys(swaps.get(arg, arg) for arg in self.args[gate]))
        return bool(found)

    def branches(self, bundle: Expr) -> list[tuple[Expr, int, int]]:
        """Its atoms in order, each with the one to ask next if it fails to hold and if it holds.

        One past the last atom means that the bundle does not hold, and two past it that it does.
        """
        counts: dict[Expr, int] = defaultdict(lambda: 1)
        for gate in self.bottom_up([bundle]):
            counts[gate] = sum(counts[arg] for arg in self.args[gate])
        found, pending = list[tuple[Expr, int, int]](), [(bundle, counts[bundle], counts[bundle] + 1)]
        while pending:
            expr, if_not, if_so = pending.pop()
            if expr not in self.args:
                found.append((expr, if_not, if_so))
                continue
            *others, last = self.args[expr]
            ends = list(accumulate((counts[arg] for arg in others), initial=len(found)))[1:]
            inputs = [(arg, end, if_so) if expr.op == "or" else (arg, if_not, end) for arg, end in zip(others, ends)]
            pending += [(last, if_not, if_so), *inputs[::-1]]
        return found

    def outermost_bundles(self) -> list[Expr]:
        inner = {arg for bundle in self.bundles for arg in self.args[bundle]}
        return [gate for gate in self.bottom_up(self._roots) if gate in self.bundles and gate not in inner]

    def orders(self) -> Iterator[list[int]]:
        """Of the modules, depth first: by the heaviest input of each gate, by the lightest, and by gates first.

        No one of these suits every tree; the best and the worst can differ a thousandfold in the size of the diagram.
        """
        weights: dict[Expr, float] = defaultdict(lambda: 1.0)
        for gate in self.bottom_up(self._roots):
            if gate not in self.bundles:
                weights[gate] = sum(weights[arg] for arg in self.args[gate] if arg.uses & STATE)
        for key in (lambda arg: -weights[arg], weights.__getitem__, lambda arg: weights[arg] == 1):
            pending, seen, found = list(self._roots)[::-1], set(), []
            while pending:
                if (expr := pending.pop()) not in seen:
                    seen.add(expr)
                    pending += sorted(self.args.get(expr, ()), key=key)[::-1]
                    found += [] if expr in self.args else [self.owner(expr)]
            yield [module for module in dict.fromkeys(found) if module >= 0]
