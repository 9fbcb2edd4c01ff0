"""The chain of a plant with crews and stores, written out from the manual's rules. It shares no code with markovrel."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

OK, WAITING, IN_WORK = range(3)


@dataclass(frozen=True)
class Array:
    count: int
    failure: float
    repair: float
    needs: tuple[str, ...]
    recovery: float = 0  # the rate at which a part recovers by itself, which disables its repair


@dataclass
class Plant:
    crews: dict[str, int]
    stores: dict[str, tuple[int, float]]  # the size, and the rate at which each order arrives
    arrays: list[Array]

    def __post_init__(self):
        self.parts = [(rank, array) for rank, array in enumerate(self.arrays) for _ in range(array.count)]

    def count(self, state, name, status):
        return sum(own == status and name in array.needs for own, (_, array) in zip(state[0], self.parts))

    def stock(self, state, name):
        return state[1][list(self.stores).index(name)]

    def ordered(self, state, name):
        return max(0, self.stores[name][0] + self.count(state, name, WAITING) - self.stock(state, name))

    def _has(self, state, name):
        if name in self.crews:
            return self.count(state, name, IN_WORK) < self.crews[name]
        return self.stock(state, name) > 0

    def _at_rest(self, state):
        """The states, with their chances, once all work that can start has started."""
        ready = [
            (rank, i)
            for i, (rank, array) in enumerate(self.parts)
            if state[0][i] == WAITING and all(self._has(state, name) for name in array.needs)
        ]
        if not ready:
            return [(state, 1.0)]
        equals = [i for rank, i in ready if rank == ready[0][0]]
        outcomes = []
        for i in equals:
            stocks = tuple(held - (name in self.parts[i][1].needs) for name, held in zip(self.stores, state[1]))
            begun = _changed(state[0], i, IN_WORK), stocks
            outcomes += [(end, chance / len(equals)) for end, chance in self._at_rest(begun)]
        return outcomes

    def _moves(self, state):
        statuses, stocks = state
        for i, (_, array) in enumerate(self.parts):
            if statuses[i] == OK:
                yield (_changed(statuses, i, WAITING), stocks), array.failure
            else:
                yield (_changed(statuses, i, OK), stocks), array.recovery + array.repair * (statuses[i] == IN_WORK)
        for i, (name, (_, arrival)) in enumerate(self.stores.items()):
            yield (statuses, _changed(stocks, i, stocks[i] + 1)), arrival * self.ordered(state, name)

    def chain(self):
        """The states, with the start first, and the generator matrix."""
        states = [((OK,) * len(self.parts), tuple(size for size, _ in self.stores.values()))]
        numbers = {states[0]: 0}
        rates = defaultdict(float)
        for source, state in enumerate(states):
            for moved, rate in self._moves(state):
                for end, chance in self._at_rest(moved) if rate else ():
                    if numbers.setdefault(end, len(states)) == len(states):
                        states.append(end)
                    rates[source, numbers[end]] += rate * chance
        generator = np.zeros((len(states), len(states)))
        for (source, target), rate in rates.items():
            generator[source, target] += rate
            generator[source, source] -= rate
        return states, generator


def _changed(values, place, value):
    return (*values[:place], value, *values[place + 1 :])
