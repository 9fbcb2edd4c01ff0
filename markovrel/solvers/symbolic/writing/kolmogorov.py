"""The Kolmogorov equations of a chain, its balance equations and its generator, as Steps."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, node
from markovrel.expressions.shapes import function, signed_sum, times
from markovrel.model.chains.state_names import ShortNames
from markovrel.model.questions.closed_form import Definition, Step
from markovrel.solvers.symbolic.writing.conventions import natural_order


def key_of(short: ShortNames) -> list[Step]:
    """Return the lines that say what the short names of the states mean."""
    if not short.meanings:
        return [Step([f"A state is {short.key}."])] if short.key else []
    return [
        Step([f"The states are {short.key}:"]),
        *(Step([function("", a), f" = {b}."]) for a, b in zip(short.names, short.meanings)),
    ]


@dataclass(frozen=True)
class Kolmogorov:
    names: Sequence[str]
    rates: Sequence[Mapping[int, Expr]]  # from each state to each other one
    simplify: Callable[[Expr], Expr]
    start: int = 0  # the state, or the first of the states, in which the chain starts

    def order(self) -> list[int]:
        """Return the states as a reader expects them: S2 before S10, and a state that is never left at the end.

        Numbered states count up, or down if the start has the highest number. Other states keep the model's order.
        """
        states = range(len(self.names))
        numbered = [state for state in states if re.search(r"\d", self.names[state])]
        if len({re.sub(r"\d+", "", self.names[state]) for state in numbered}) != 1:
            return sorted(states, key=lambda state: not self.rates[state])
        by_number = sorted(numbered, key=lambda state: natural_order(self.names[state]))
        if by_number[-1] == self.start:
            by_number.reverse()
        others = [state for state in states if state not in numbered]
        leading = [state for state in others if (state < numbered[0] or state == self.start) and self.rates[state]]
        return [*leading, *by_number, *(state for state in others if state not in leading)]

    def of(self, state: int, mark: str = "", argument: str = "", stem: str = "P") -> Expr:
        return function(stem, self.names[state], argument, mark)

    def leaving(self, state: int) -> Expr:
        return self.simplify(apply("add", *self.rates[state].values()))

    def inflows(self, term: Callable[[int], Expr]) -> list[list[Expr]]:
        """Return for each state the terms of its inflow: each rate times the ``term`` of its source."""
        inflows: list[list[Expr]] = [[] for _ in self.rates]
        for source in self.order():
            for target, rate in self.rates[source].items():
                if rate is not ZERO:
                    inflows[target].append(times(self.simplify(rate), term(source)))
        return inflows

    def forward(self) -> Iterator[Definition]:
        inflows = self.inflows(self.of)
        for state in self.order():
            leaving = [apply("neg", times(self.leaving(state), self.of(state)))] if self.rates[state] else []
            parts = [term for term in (*leaving, *inflows[state]) if term is not ZERO]
            yield self.of(state, "d"), node("add", *parts) if len(parts) > 1 else signed_sum(parts)

    def staying(self, state: int) -> Expr:
        """In steps, the probability that the state is kept."""
        return self.simplify(subtract(ONE, self.leaving(state)))

    def arrivals(self, term: Callable[[int], Expr]) -> list[Expr]:
        """In steps, what each state holds after one: the ``term`` of each source, times its probability."""
        inflows = self.inflows(term)
        return [signed_sum([times(self.staying(state), term(state)), *inflow]) for state, inflow in enumerate(inflows)]

    def recurrences(self) -> Iterator[Definition]:
        arrivals = self.arrivals(lambda state: self.of(state, argument="t"))
        for state in self.order():
            yield self.of(state, argument="t + 1"), arrivals[state]

    def transition_matrix(self) -> Expr:
        order = self.order()
        rows = [
            [self.staying(i) if i == j else self.simplify(self.rates[i].get(j, ZERO)) for j in order] for i in order
        ]
        return node("matrix", *(node("list", *row) for row in rows))

    def at_the_start(self, shares: Mapping[int, Expr]) -> Step:
        words = "at the start" + (", with every other probability 0" if len(shares) < len(self.names) else "")
        return Step([words], [(self.of(state, "", "0"), share) for state, share in shares.items()])

    def balance(self) -> Iterator[Definition]:
        shares = [self.of(state, stem="π") for state in range(len(self.names))]
        inflows = self.inflows(shares.__getitem__)
        for state in self.order():
            yield times(self.leaving(state), shares[state]), signed_sum(inflows[state])
        yield signed_sum(shares[state] for state in self.order()), ONE

    def generator(self) -> Expr:
        order = self.order()
        rows = [
            [apply("neg", self.leaving(i)) if i == j else self.simplify(self.rates[i].get(j, ZERO)) for j in order]
            for i in order
        ]
        return node("matrix", *(node("list", *row) for row in rows))
