"""The main loop of discrete-event simulation.

Runs advance side by side, each in a *lane* that holds a stack of frames: the run itself, and its retrials in progress.
Only the trial on top of the stack moves. A lane waits where it needs a state that the cache of moves lacks, so that
Python can find the states of all waiting lanes at once.

A step takes a trial along an edge (``arrival.py``). It then starts a retrial (``retrials.py``), or settles how the
trial leaves its state (``departure.py``).
"""

import math
from typing import Any

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.compiled.arrival import arrive, take_edge
from markovrel.analysis.simulation.compiled.departure import choose, probe_next_edge, stay
from markovrel.analysis.simulation.compiled.draws import mixed, uniform
from markovrel.analysis.simulation.compiled.trial import Array, Model, Trial, stage
from markovrel.support.compiled import kernel


@kernel(_nrt=False)
def advance(cache: Any, course: Any, lanes: Any, scores: Array, counts: Any, budget: int) -> int:
    """Advance every lane until it waits, the runs are done, or ``budget`` steps are spent. Return a status code."""
    starts, states, edges, values, laws, tables = cache
    settings, marks, events, importances = course
    frames, places, streams, seed = lanes
    tally, fluxes, visits = counts
    model = Model(starts, states, edges, values, laws, tables, settings, marks, events, importances)
    has_retrials = importances[-1] > 1
    for lane in range(len(frames)):
        run, depth = places[lane, 0], places[lane, 1]
        stack = frames[lane]
        stream = streams[lane : lane + 1]
        while True:
            places[lane, 0], places[lane, 1] = run, depth
            budget -= 1
            if budget < 0:
                return c.BUSY
            if depth < 0:  # the lane is free
                if tally[c.RUNS] >= len(scores):
                    break
                run = int(tally[c.RUNS])
                depth = 0
                tally[c.RUNS] += 1
                stream[0] = mixed(seed[0] + np.uint64(run))
                _begin_run(model, stack[0])
            trial = Trial(stack[depth], stack, depth, stream, scores[run], tally, fluxes, visits)
            outcome = _step(model, trial, has_retrials)
            if outcome == c.ENDS:
                depth -= 1
            elif outcome == c.SPLITS:
                depth += 1
            elif outcome == c.WAITS:
                break
            elif outcome != c.GOES_ON:
                return outcome
    return c.IDLE


@stage
def _begin_run(model: Model, frame: Array) -> None:
    for i in range(len(frame)):
        frame[i] = 0.0
    frame[c.STAGE] = c.ARRIVE
    frame[c.STATE] = model.settings[c.FIRST_STATE]
    frame[c.NOW] = model.settings[c.BEGINS]
    frame[c.REGIME] = model.settings[c.FIRST_REGIME]
    frame[c.MARK] = model.settings[c.FIRST_MARK]
    frame[c.LAST_TANGIBLE] = -1.0
    frame[c.STEP] = 1.0
    frame[c.SCALE] = frame[c.KEPT_SHARE] = frame[c.WEIGHT] = 1.0
    for event in range(len(model.events)):
        frame[c.COUNTS + event] = model.events[event, c.COUNT_AT_START]


@stage
def _step(model: Model, trial: Trial, has_retrials: bool) -> int:
    frame = trial.frame
    if frame[c.STAGE] == c.TAKE:
        edge = int(frame[c.EDGE])
        if model.edges[edge, c.TARGET] < 0:
            return c.WAITS
        take_edge(model, trial, edge)
    if frame[c.STAGE] == c.ARRIVE:
        outcome = arrive(model, trial)
        if outcome != c.GOES_ON:
            return outcome
    is_new = frame[c.CURSOR] < 0
    if is_new:
        frame[c.CURSOR] = uniform(trial.stream) if has_retrials else math.inf
    if frame[c.STAGE] == c.STAY:
        return stay(model, trial, is_new)
    if frame[c.STAGE] == c.CHOOSE:
        return choose(model, trial)
    return probe_next_edge(model, trial)
