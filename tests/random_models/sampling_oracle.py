"""Expected values from a plain event simulation of many runs at once, for models with any delays.

It has no variance reduction. The error of a value is five standard errors, and what a kind of run that was never seen
could add. Rates in t are sampled by inverting their integrals, so no peak is stepped over.
"""

import itertools
from fractions import Fraction
from functools import partial

import numpy as np
from random_models import semantics
from random_models.expectation import Expected

RUNS = 200_000
UNSEEN = 15  # what has a chance of so many in RUNS stays unseen three times in ten million


def expected_values(model, times, seed):
    return Runs(model, seed).expected_values(times)


def mean_of(scores, unit=1):
    error = 5 * scores.std() / np.sqrt(RUNS) + UNSEEN / RUNS * max(np.abs(scores).max(), 1)
    return Expected(scores.mean() / unit, error / unit)


class Runs:
    def __init__(self, model, seed):
        self.model = model
        self.random = np.random.default_rng(seed)
        self.states = list(itertools.product(*map(range, model.sizes)))
        self.reward_rates = self.by_state(partial(semantics.reward_rate, model))
        self.state, self.cost = self.drawn(list(semantics.starts(model)), RUNS)
        self.downs = self.by_state(semantics.phase_from(model, 0).down.holds, bool)
        self.has_failed = self.downs[self.state]
        self.failures = np.zeros(RUNS)
        self.down_time = np.zeros(RUNS)
        self.alarms = {number: np.full(RUNS, np.inf) for number, move in enumerate(model.moves) if move.delay}
        self.set_alarms(np.arange(RUNS), np.zeros(RUNS))

    def by_state(self, function, kind=float):
        return np.array([function(state) for state in self.states], dtype=kind)

    def drawn(self, outcomes, count):
        picks = self.random.choice(len(outcomes), count, p=[float(outcome.chance) for outcome in outcomes])
        targets = np.array([self.states.index(outcome.state) for outcome in outcomes])
        return targets[picks], np.array([float(outcome.pay) for outcome in outcomes])[picks]

    def set_alarms(self, runs, now):
        """A clock starts when its move becomes enabled, and is thrown away when that ends."""
        for number, alarms in self.alarms.items():
            move = self.model.moves[number]
            is_enabled = self.by_state(move.is_enabled, bool)[self.state[runs]]
            alarms[runs[~is_enabled]] = np.inf
            is_new = is_enabled & np.isinf(alarms[runs])
            alarms[runs[is_new]] = now[is_new] + move.delay.sample(self.random, is_new.sum())

    def count_failures(self, runs, was_down):
        is_down = self.downs[self.state[runs]]
        self.failures[runs] += is_down & ~was_down
        self.has_failed[runs] |= is_down

    def jump(self, runs, now, outcomes_from):
        sources = self.state[runs]
        for source in np.flatnonzero(np.bincount(sources)):
            group = runs[sources == source]
            self.state[group], pay = self.drawn(list(outcomes_from(self.states[source])), len(group))
            self.cost[group] += pay
        self.count_failures(runs, self.downs[sources])
        self.set_alarms(runs, now)

    def firing_times(self, number, runs, now, phase):
        move = self.model.moves[number]
        if move.delay:
            return self.alarms[number][runs]
        rates = self.by_state(lambda state: semantics.rate(move, state, phase))[self.state[runs]]
        can_fire = rates > 0
        waits = self.random.exponential(size=can_fire.sum()) / rates[can_fire]
        times = np.full(len(runs), np.inf)
        if move.profile:
            times[can_fire] = move.profile.inverse(move.profile.integral(now[can_fire]) + waits)
        else:
            times[can_fire] = now[can_fire] + waits
        return times

    def run_through(self, start, end):
        runs = np.arange(RUNS)
        now = np.full(RUNS, float(start))
        phase = semantics.phase_from(self.model, start)
        was_down = self.downs[self.state]
        self.downs = self.by_state(phase.down.holds, bool)
        self.count_failures(runs, was_down)
        for event in semantics.events_at(self.model, start):
            self.jump(runs, now, partial(semantics.after_event, self.model, event))
        while len(runs):
            times = np.array([self.firing_times(number, runs, now, phase) for number in range(len(self.model.moves))])
            winners = times.argmin(axis=0)
            later = np.minimum(times.min(axis=0), float(end))
            self.down_time[runs] += (later - now) * self.downs[self.state[runs]]
            self.cost[runs] += (later - now) * float(self.model.tick_length) * self.reward_rates[self.state[runs]]
            goes_on = later < float(end)
            for number, move in enumerate(self.model.moves):
                fires = goes_on & (winners == number)
                if move.delay:
                    self.alarms[number][runs[fires]] = np.inf
                self.jump(runs[fires], later[fires], partial(semantics.after_move, self.model, move))
            runs = runs[goes_on]
            now = later[goes_on]

    def expected_values(self, times):
        values = {}
        for start, end in semantics.stretches(self.model, Fraction(0), max(times), times):
            self.run_through(start, end)
            if end in times:
                values["unreliability", end] = mean_of(self.has_failed.astype(float))
                values["unavailability", end] = mean_of(self.downs[self.state].astype(float))
                values["mean-unavailability", end] = mean_of(self.down_time / float(end))
                values["mean-frequency", end] = mean_of(self.failures, float(end * self.model.tick_length))
                values["accumulated:cost", end] = mean_of(self.cost)
        return values
