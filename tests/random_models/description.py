"""The generator's own description of a model. `writing.py` makes a text of it, and the oracles compute from it.

A model is a few small machines, and its state is a tuple with the state of each.
All times are in ticks, and all rates are per tick.
"""

from dataclasses import dataclass, field
from fractions import Fraction

from random_models.laws import Delay, Profile

SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86_400, "week": 604_800, "yr": 31_536_000}
# From this time on, everything but wear repeats with this period.
SETTLED = Fraction(6)
PERIOD = Fraction(2)


@dataclass(frozen=True)
class Condition:
    """At least so many of these machines are in these states."""

    least: int
    states: tuple[tuple[int, int], ...]

    def holds(self, state):
        return sum(state[machine] == wanted for machine, wanted in self.states) >= self.least


@dataclass(frozen=True)
class Cut:
    """No way leads from node 0 to the last node. A link works unless its machine is in the given state."""

    last: int
    links: tuple[tuple[int, int, bool, tuple[int, int]], ...]  # its ends, whether it is one-way, a machine and a state

    def holds(self, state):
        reached = {0}
        for _ in range(self.last):
            for source, target, is_one_way, (machine, broken) in self.links:
                if state[machine] != broken and (source in reached or (target in reached and not is_one_way)):
                    reached |= {source, target}
        return self.last not in reached


@dataclass(frozen=True)
class Move:
    """A move of one machine. Its value is a rate, a weight or a probability, by where the move stands."""

    machine: int
    source: int
    target: int
    value: Fraction = Fraction(1)
    guard: Condition | None = None
    load: Condition | None = None  # the rate is tripled while it holds
    is_stressed: bool = False  # the rate is multiplied by the stress of the phase
    profile: Profile | None = None  # the rate is multiplied by this function of time
    delay: Delay | None = None  # in the place of the rate
    also: tuple[tuple[int, int], ...] = ()  # other machines that it sets
    needs_crew: bool = False  # there is one crew, of one member

    def is_enabled(self, state):
        return state[self.machine] == self.source and (self.guard is None or self.guard.holds(state))

    def applied(self, state):
        changes = dict([(self.machine, self.target), *self.also])
        return tuple(changes.get(machine, old) for machine, old in enumerate(state))


@dataclass(frozen=True)
class Event:
    period: Fraction
    first: Fraction
    moves: tuple[Move, ...]  # all of one machine


@dataclass(frozen=True)
class Phase:
    length: Fraction | None
    stress: Fraction
    down: Condition


@dataclass
class Description:
    """Moves, blocks and events stand in the order of the file."""

    style: str  # "states", "rules" or "parts"
    sizes: list[int]
    starts: list[dict[int, Fraction]]
    down: Condition
    moves: list[Move] = field(default_factory=list)
    instant_blocks: list[tuple[Move, ...]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    phases: list[Phase] = field(default_factory=list)
    repeats_phases: bool = False
    state_rewards: list[tuple[Condition, Fraction]] = field(default_factory=list)
    entry_rewards: list[tuple[Condition, Fraction]] = field(default_factory=list)  # paid as the condition becomes true
    edge_rewards: dict[tuple[int, int, int], Fraction] = field(default_factory=dict)  # by machine, source and target
    unit: str = "h"
    tick: str = "h"

    @property
    def tick_length(self):
        """In the model's unit."""
        return Fraction(SECONDS[self.tick], SECONDS[self.unit])
