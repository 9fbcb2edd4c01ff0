"""Draws a small model from a seed: a plain skeleton, to which each feature is added by chance.

A feature is one function that changes the description. It has a random stream of its own, so a new feature leaves the
other choices of a seed as they were.
"""

import itertools
from dataclasses import replace
from fractions import Fraction
from random import Random

from random_models.description import SECONDS, Condition, Cut, Description, Event, Move, Phase
from random_models.laws import LAWS, Delay, Peak, Shift, Wear, Window

FEATURES = []


def feature(chance):
    """Features are applied in the order of this file."""

    def register(function):
        FEATURES.append((function, chance))
        return function

    return register


def draw_model(seed, without=()):
    model = skeleton(Random(seed))
    for add, chance in FEATURES:
        random = Random(f"{seed} {add.__name__}")
        if add not in without and random.random() < chance:
            add(model, random)
    # A part's statements stand where the part is declared, and rules that set several parts come after all parts.
    model.moves.sort(key=lambda move: (bool(move.also), move.machine))
    model.instant_blocks.sort(key=lambda block: block[0].machine)
    model.events.sort(key=lambda event: event.moves[0].machine)
    return model


def skeleton(random):
    """Each machine wears down to its last state, and most are repaired."""
    style = random.choice(["states", "rules", "parts"])
    sizes = [random.randint(3, 5)] if style == "states" else random.choice([[2, 2], [3, 2], [3, 3], [2, 2, 2]])
    last_states = tuple((machine, size - 1) for machine, size in enumerate(sizes))
    down = Condition(random.randint(1, len(sizes)), last_states)
    model = Description(style, sizes, [{0: Fraction(1)} for _ in sizes], down)
    for machine, size in enumerate(sizes):
        edges = [(state, state + 1) for state in range(size - 1)]
        if random.random() < 0.8:
            edges.append((size - 1, 0))
        edges += random.sample(list(itertools.permutations(range(size), 2)), size - 2)
        model.moves += [Move(machine, source, target, tenths(random, 3, 20)) for source, target in edges]
    model.state_rewards.append((any_state(model, random), tenths(random, 1, 50)))
    return model


def tenths(random, least, most):
    return Fraction(random.randint(least, most), 10)


def any_state(model, random, other_than=None):
    machine = random.choice([machine for machine in range(len(model.sizes)) if machine != other_than])
    return Condition(1, ((machine, random.randrange(model.sizes[machine])),))


def sometimes_a_guard(model, random, machine):
    if len(model.sizes) > 1 and random.random() < 0.5:
        return any_state(model, random, other_than=machine)
    return None


def hasty_move(model, random, machine, value):
    """All hasty moves of a machine go one way, so that they form no loop."""
    source, target = sorted(random.sample(range(model.sizes[machine]), 2), reverse=machine % 2 == 1)
    return Move(machine, source, target, value, guard=sometimes_a_guard(model, random, machine))


def change_rates(model, random, changes):
    """Replace one or two of the moves that have a moderate rate."""
    places = [place for place, move in enumerate(model.moves) if not move.delay and 0 < move.value < 10]
    for place in random.sample(places, min(len(places), random.randint(1, 2))):
        model.moves[place] = replace(model.moves[place], **changes(model.moves[place]))


@feature(0.4)
def coupled_machines(model, random):
    if len(model.sizes) > 1:
        change_rates(model, random, lambda move: {"load": any_state(model, random, other_than=move.machine)})
        change_rates(model, random, lambda move: {"guard": sometimes_a_guard(model, random, move.machine)})


@feature(0.25)
def common_cause(model, random):
    if len(model.sizes) > 1:
        model.moves.append(Move(0, 0, model.sizes[0] - 1, tenths(random, 1, 5), also=((1, model.sizes[1] - 1),)))


@feature(0.4)
def delays(model, random):
    """A scale has five digits, so that no fixed delay ends at an event or at a time that is asked for."""

    def delayed(move):
        law = random.choice([*LAWS, "fixed", "fixed", *["two stages"] * 5])
        scale = Fraction(10 * random.randint(2000, 9000) + random.choice([1, 3, 7, 9]), 100_000)
        return {"delay": Delay(law, scale), "load": None}

    change_rates(model, random, delayed)


@feature(0.25)
def ageing(model, random):
    change_rates(model, random, lambda move: {"profile": Wear(random.choice([0.5, 1.5, 2, 3.5]))})


@feature(0.25)
def narrow_peaks_and_windows(model, random):
    def narrow(move):
        shape = random.choice([Peak, Window])
        return {"profile": shape(tenths(random, 2, 30), Fraction(1, 10 ** random.randint(2, 4)))}

    change_rates(model, random, narrow)


@feature(0.12)
def shifts(model, random):
    change_rates(model, random, lambda move: {"profile": Shift(tenths(random, 1, 9))})


@feature(0.3)
def phases(model, random):
    change_rates(model, random, lambda move: {"is_stressed": True})
    for _ in range(random.randint(1, 3)):
        down = random.choice([model.down, any_state(model, random)])
        stress = random.choice([Fraction(0), Fraction(1, 2), Fraction(3)])
        model.phases.append(Phase(Fraction(random.randint(1, 3), 2), stress, down))


@feature(0.4)
def repeating_phases(model, random):
    """Their lengths add up to the period of the whole description, or to half of it."""
    if model.phases:
        halves = random.choice({1: [[2], [4]], 2: [[1, 1], [1, 3], [2, 2]], 3: [[1, 2, 1]]}[len(model.phases)])
        model.phases = [replace(phase, length=Fraction(n, 2)) for phase, n in zip(model.phases, halves, strict=True)]
        model.repeats_phases = True


@feature(0.3)
def periodic_events(model, random):
    for _ in range(random.randint(1, 2)):
        machine = random.randrange(len(model.sizes))
        moves = []
        for source in random.sample(range(model.sizes[machine]), random.randint(1, 2)):
            target = random.choice([state for state in range(model.sizes[machine]) if state != source])
            chance = random.choice([Fraction(1), tenths(random, 1, 9)])
            moves.append(Move(machine, source, target, chance, guard=sometimes_a_guard(model, random, machine)))
        period = random.choice([Fraction(1, 2), Fraction(1), Fraction(2)])
        model.events.append(Event(period, random.choice([period, tenths(random, 1, 25)]), tuple(moves)))


@feature(0.3)
def instant_moves(model, random):
    for _ in range(random.randint(1, 2)):
        machine = random.randrange(len(model.sizes))
        block = [hasty_move(model, random, machine, tenths(random, 1, 30)) for _ in range(random.randint(1, 2))]
        model.instant_blocks.append(tuple(block))


@feature(0.25)
def quick_moves(model, random):
    machine = random.randrange(len(model.sizes))
    model.moves.append(hasty_move(model, random, machine, Fraction(10 ** random.randint(2, 6))))


@feature(0.15)
def rare_moves(model, random):
    change_rates(model, random, lambda move: {"value": move.value / 10 ** random.randint(3, 7)})


@feature(0.2)
def rates_of_zero(model, random):
    move = random.choice(model.moves)
    if not move.delay:
        model.moves[model.moves.index(move)] = replace(move, value=Fraction(0))


@feature(0.3)
def other_starts(model, random):
    """Many of these starts are down. A variable has one initial value, and named states may have several."""
    for machine, size in enumerate(model.sizes):
        state = random.choice([size - 1, random.randrange(1, size)])
        if model.style == "rules" or random.random() < 0.3:
            model.starts[machine] = {state: Fraction(1)}
        else:
            chance = tenths(random, 1, 9)
            model.starts[machine] = {0: 1 - chance, state: chance}


@feature(0.5)
def rewards_on_moves(model, random):
    model.entry_rewards.append((any_state(model, random), tenths(random, 1, 50)))
    if model.style != "rules":
        blocks = [model.moves, *model.instant_blocks, *(event.moves for event in model.events)]
        move = random.choice(random.choice(blocks))
        if not move.also:
            model.edge_rewards[move.machine, move.source, move.target] = tenths(random, 1, 50)


@feature(0.4)
def other_time_units(model, random):
    model.unit = random.choice(list(SECONDS))
    model.tick = random.choice(list(SECONDS))


@feature(0.2)
def networks(model, random):
    """The down set is a cut of a path with two more links. Links share machines."""
    if model.style != "states":
        last = random.randint(2, 3)
        ends = [*itertools.pairwise(range(last + 1)), *(random.sample(range(last + 1), 2) for _ in range(2))]
        broken = [(machine, size - 1) for machine, size in enumerate(model.sizes)]
        model.down = Cut(last, tuple((a, b, random.random() < 0.3, random.choice(broken)) for a, b in ends))


@feature(0.2)
def crews(model, random):
    """One plain move of each machine needs the crew."""
    for machine in range(len(model.sizes)) if model.style != "states" else ():
        places = [
            place
            for place, move in enumerate(model.moves)
            if move.machine == machine
            and move.value
            and not (move.guard or move.also or (machine, move.source, move.target) in model.edge_rewards)
        ]
        if places:
            place = random.choice(places)
            model.moves[place] = replace(model.moves[place], needs_crew=True)
