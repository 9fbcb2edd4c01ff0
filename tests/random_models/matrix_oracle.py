"""Expected values from explicit matrices, for models whose only delays are two exponential stages.

A row vector holds the distribution, the mass that has never been down, and four running totals.
Where the rates are constant, it is multiplied by a matrix exponential of 400 bits.
Elsewhere SciPy's Radau integrates it, from breakpoint to breakpoint.
The long run is 2^120 periods, by repeated squaring.
"""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat, ctx, fmpq
from random_models import semantics
from random_models.description import PERIOD, SETTLED
from random_models.expectation import NO_LIMIT, Expected
from random_models.laws import Peak, Wear
from scipy.integrate import solve_ivp

DOWN_TIME, FAILURES, COST, LIFE = range(-4, 0)
DOUBLINGS = 120
NOISE = 1e-25  # what a mean over the long run keeps of the start is far below this


def applies_to(model):
    return all(move.delay.law == "two stages" for move in model.moves if move.delay)


def expected_values(model, times):
    with ctx.workprec(400):
        return MatrixOracle(model).expected_values(times)


def balls(array):
    fractions = [Fraction(value) for value in array.flat]
    return arb_mat(*array.shape, [arb(fmpq(value.numerator, value.denominator)) for value in fractions])


def as_fractions(row):
    pairs = [entry.mid().man_exp() if abs(entry.mid()) > 1e-90 else (0, 0) for entry in row.entries()]
    return np.array([int(mantissa) * Fraction(2) ** int(exponent) for mantissa, exponent in pairs])


class MatrixOracle:
    """A node is a state, with the set of those delayed moves that are in their second stage."""

    def __init__(self, model):
        self.model = model
        self.profiles = {move.profile for move in model.moves if move.profile}
        self.nodes = list(dict.fromkeys((start.state, frozenset()) for start in semantics.starts(model)))
        usual_phase = semantics.phase_from(model, SETTLED)
        for node in self.nodes:  # the list grows
            targets = [target for _, _, target, _ in self.transitions(node, usual_phase)]
            targets += [target for event in model.events for _, target, _ in self.jumps(node, event)]
            self.nodes += [target for target in dict.fromkeys(targets) if target not in self.nodes]
        self.count = len(self.nodes)
        self.size = 2 * self.count + 4
        self.generators = {}
        self.exponentials = {}

    def node(self, state, second_stages):
        return state, frozenset(number for number in second_stages if self.model.moves[number].is_enabled(state))

    def transitions(self, node, phase):
        """Each has a profile, a rate, a target and a pay."""
        state, second_stages = node
        for number, move in enumerate(self.model.moves):
            if not move.is_enabled(state):
                continue
            rate = 1 / move.delay.scale if move.delay else semantics.rate(move, state, phase)
            if move.delay and number not in second_stages:
                yield None, rate, (state, second_stages | {number}), 0
                continue
            for chance, target, pay in semantics.after_move(self.model, move, state):
                yield move.profile, rate * chance, self.node(target, second_stages - {number}), pay

    def jumps(self, node, event):
        for chance, target, pay in semantics.after_event(self.model, event, node[0]):
            yield chance, self.node(target, node[1]), pay

    def downs(self, phase):
        return np.array([phase.down.holds(state) for state, _ in self.nodes])

    def zeros(self):
        return np.zeros((self.size, self.size), dtype=object)

    def add_flow(self, matrix, source, target, amount, pay, was_down, is_down):
        """Change a generator, or a matrix of jumps that began as the identity."""
        matrix[source, source] -= amount
        matrix[source, target] += amount
        matrix[source, COST] += amount * pay
        matrix[self.count + source, self.count + source] -= amount
        if not is_down:
            matrix[self.count + source, self.count + target] += amount
        elif not was_down:
            matrix[source, FAILURES] += amount

    def generators_in(self, phase):
        """One matrix for each profile, and under None the one for the constant rates."""
        if phase not in self.generators:
            matrices = self.generators[phase] = defaultdict(self.zeros)
            downs = self.downs(phase)
            for source, node in enumerate(self.nodes):
                matrices[None][source, DOWN_TIME] = int(downs[source])
                matrices[None][source, COST] = semantics.reward_rate(self.model, node[0]) * self.model.tick_length
                matrices[None][self.count + source, LIFE] = 1
                for profile, rate, target_node, pay in self.transitions(node, phase):
                    target = self.nodes.index(target_node)
                    self.add_flow(matrices[profile], source, target, rate, pay, downs[source], downs[target])
        return self.generators[phase]

    def generator_at(self, phase, time):
        matrices = self.generators_in(phase).items()
        return sum(matrix * (Fraction(profile.at(time)) if profile else 1) for profile, matrix in matrices)

    def through_instant(self, rows, time):
        """First the new phase begins, and then each event acts."""
        downs = self.downs(semantics.phase_from(self.model, time))
        if time and self.model.phases:
            old_downs = self.downs(semantics.phase_from(self.model, time - Fraction(1, 10**30)))
            matrix = np.identity(self.size, dtype=object)
            for source in range(self.count):
                self.add_flow(matrix, source, source, 1, 0, old_downs[source], downs[source])
            rows *= balls(matrix)
        for event in semantics.events_at(self.model, time):
            matrix = np.identity(self.size, dtype=object)
            for source, node in enumerate(self.nodes):
                for chance, target_node, pay in self.jumps(node, event):
                    target = self.nodes.index(target_node)
                    self.add_flow(matrix, source, target, chance, pay, downs[source], downs[target])
            rows *= balls(matrix)
        return rows

    def through_stretch(self, rows, start, end):
        rows = self.through_instant(rows, start)
        phase = semantics.phase_from(self.model, start)
        middle = (start + end) / 2
        if not all(profile.is_constant_around(middle) for profile in self.profiles):
            return self.integrated(rows, phase, start, end)
        key = (phase, end - start, *(profile.at(middle) for profile in self.profiles))
        if key not in self.exponentials:
            self.exponentials[key] = balls(self.generator_at(phase, middle) * (end - start)).exp()
        return rows * self.exponentials[key]

    def integrated(self, row, phase, start, end):
        """The variable is the root of the time, in which wear is smooth at 0."""
        middle = (start + end) / 2
        steady = 0
        changing = []
        for profile, matrix in self.generators_in(phase).items():
            if profile and not profile.is_constant_around(middle):
                changing.append((profile, matrix.T.astype(float)))
            else:
                steady += matrix.T.astype(float) * (float(profile.at(middle)) if profile else 1)

        def jacobian(root, _):
            root = max(root, 1e-100)
            return 2 * root * (steady + sum(profile.at(root**2) * matrix for profile, matrix in changing))

        solution = solve_ivp(
            lambda root, vector: jacobian(root, vector) @ vector,
            (math.sqrt(start), math.sqrt(end)),
            [float(entry) for entry in row.entries()],
            method="Radau",
            jac=jacobian,
            rtol=1e-10,
            atol=1e-15,
        )
        assert solution.success
        return arb_mat([solution.y[:, -1].tolist()])

    def start_row(self):
        row = np.zeros((1, self.size), dtype=object)
        downs = self.downs(semantics.phase_from(self.model, 0))
        for chance, state, pay in semantics.starts(self.model):
            place = self.nodes.index((state, frozenset()))
            row[0, place] += chance
            row[0, self.count + place] += 0 if downs[place] else chance
            row[0, COST] += chance * pay
        return balls(row)

    def expected(self, value):
        """The integrator is trusted to 1e-9, and has an absolute tolerance too."""
        if any(isinstance(profile, Wear | Peak) for profile in self.profiles):
            return Expected(value, abs(value) * 1e-9 + 1e-13)
        return Expected(value, NOISE)

    def readings(self, row, time):
        """What is read at a time, before anything that happens at that instant."""
        vector = as_fractions(row)
        just_before = time - Fraction(1, 10**30)
        phase = semantics.phase_from(self.model, just_before)
        chances = vector[: self.count]
        reliability = vector[self.count : DOWN_TIME].sum()
        duration = time * self.model.tick_length
        readings = {
            "reliability": reliability,
            "unreliability": 1 - reliability,
            "unavailability": chances[self.downs(phase)].sum(),
            "mean-unavailability": vector[DOWN_TIME] / time,
            "mean-frequency": vector[FAILURES] / duration,
            "reward:cost": chances @ [semantics.reward_rate(self.model, state) for state, _ in self.nodes],
            "accumulated:cost": vector[COST],
        }
        if not any(time in profile.breakpoints(time + 1) for profile in self.profiles):
            slopes = vector @ self.generator_at(phase, just_before) / self.model.tick_length
            readings["frequency"] = slopes[FAILURES]
            readings["density"] = -slopes[self.count : DOWN_TIME].sum()
        return readings

    def expected_values(self, times):
        values = {}
        row = self.start_row()
        has_long_run = not any(isinstance(profile, Wear) for profile in self.profiles)
        for start, end in semantics.stretches(self.model, Fraction(0), SETTLED if has_long_run else max(times), times):
            row = self.through_stretch(row, start, end)
            if end in times:
                values |= {(name, end): self.expected(value) for name, value in self.readings(row, end).items()}
        return values | self.long_run(row) if has_long_run else values

    def long_run(self, row):
        stretches = semantics.stretches(self.model, SETTLED, SETTLED + PERIOD, [SETTLED + Fraction(1, 7)])
        matrix = balls(np.identity(self.size, dtype=object))
        for start, end in stretches:
            matrix = self.through_stretch(matrix, start, end)
        for _ in range(DOUBLINGS):
            matrix = (matrix * matrix).mid()
        row *= matrix
        vector = as_fractions(row)
        ticks = PERIOD * 2**DOUBLINGS
        reliability = vector[self.count : DOWN_TIME].sum()
        limits = {
            "unreliability": 1 - reliability,
            "mean-unavailability": vector[DOWN_TIME] / ticks,
            "mean-frequency": vector[FAILURES] / ticks / self.model.tick_length,
            "mean-reward:cost": vector[COST] / ticks / self.model.tick_length,
        }
        values = {(name, math.inf): self.expected(value) for name, value in limits.items()}
        life = vector[LIFE] * self.model.tick_length
        values["mttf", None] = Expected(math.inf, 0) if reliability > NOISE else self.expected(life)

        swing = []
        for start, end in stretches:
            downs = self.downs(semantics.phase_from(self.model, start))
            row = self.through_stretch(row, start, end)
            swing.append(as_fractions(row)[: self.count][downs].sum())
        values["unavailability", math.inf] = NO_LIMIT if max(swing) - min(swing) > NOISE else self.expected(swing[0])
        return values
