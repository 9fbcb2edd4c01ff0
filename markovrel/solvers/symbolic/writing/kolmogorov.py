"""The Kolmogorov equations of a chain, its balance equations and its generator, as Steps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Expr, node
from markovrel.expressions.shapes import function, signed_sum, times
from markovrel.model.chains.state_names import ShortNames
from markovrel.model.questions.closed_form import Definition, Step


def key_of(short: ShortNames) -> list[Step]:
    """Return the lines that say what the short names of the states mean."""
    if not short.meanings:
        return [Step([f"where a state is {short.key}"])] if short.key else []
    return [
        Step([f"where the states are {short.key}"]),
        *(Step([f"{a} = {b}"]) for a, b in zip(short.names, short.meanings)),
    ]


@dataclass(frozen=True)
class Kolmogorov:
    names: Sequence[str]
    rates: Sequence[Mapping[int, Expr]]  # from each state to each other one
    simplify: Callable[[Expr], Expr]

    def of(self, state: int, mark: str = "", argument: str = "", stem: str = "P") -> Expr:
        return function(stem, self.names[state], argument, mark)

    def leaving(self, state: int) -> Expr:
        return self.simplify(apply("add", *self.rates[state].values()))

    def inflows(self, term: Callable[[int], Expr]) -> list[list[Expr]]:
        """Return for each state the terms of its inflow: each rate times the ``term`` of its source."""
        inflows: list[list[Expr]] = [[] for _ in self.rates]
        for source, row in enumerate(self.rates):
            for target, rate in row.items():
                if rate is not ZERO:
                    inflows[target].append(times(self.simplify(rate), term(source)))
        return inflows

    def forward(self) -> Iterator[Definition]:
        for state, terms in enumerate(self.inflows(self.of)):
            leaving = [apply("neg", times(self.leaving(state), self.of(state)))] if self.rates[state] else []
            parts = [term for term in (*leaving, *terms) if term is not ZERO]
            yield self.of(state, "d"), node("add", *parts) if len(parts) > 1 else signed_sum(parts)

    def at_the_start(self, shares: Mapping[int, Expr]) -> Step:
        words = "at the start" + (", with every other probability 0" if len(shares) < len(self.names) else "")
        return Step([words], [(self.of(state, "", "0"), share) for state, share in shares.items()])

    def balance(self) -> Iterator[Definition]:
        shares = [self.of(state, stem="π") for state in range(len(self.names))]
        for state, terms in enumerate(self.inflows(shares.__getitem__)):
            yield times(self.leaving(state), shares[state]), signed_sum(terms)
        yield signed_sum(shares), ONE

    def generator(self) -> Expr:
        rows = [
            [
                apply("neg", self.leaving(i)) if i == j else self.simplify(row.get(j, ZERO))
                for j in range(len(self.rates))
            ]
            for i, row in enumerate(self.rates)
        ]
        return node("matrix", *(node("list", *row) for row in rows))
