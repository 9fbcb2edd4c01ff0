"""The last stages of a step: how a trial leaves its state, once it has started all its retrials from there."""

import math

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.compiled.draws import cumulative_hazard, uniform
from markovrel.analysis.simulation.compiled.retrials import (
    Race,
    retrial_in_group,
    retrial_in_sojourn,
    start_retrial,
    total_and_rise,
)
from markovrel.analysis.simulation.compiled.trial import (
    Model,
    Trial,
    clock_of,
    count_move,
    count_visit,
    edges_of,
    end_cycle,
    finish_reading,
    has_room,
    importance_after,
    importance_now,
    note_chance,
    push_copy,
    score,
    stage,
    value_of,
)

_TIE = 1e-12  # instants this close, relatively, count as one; it allows for rounding in sums of times


@stage
def choose(model: Model, trial: Trial) -> int:
    """Choose an instant move by its weight, or a move of a periodic event by its probability."""
    frame = trial.frame
    group = int(frame[c.GROUP])
    is_instant = group == c.INSTANT
    total, rise = total_and_rise(model, trial, group)
    if rise > 0:
        edge, _ = retrial_in_group(model, trial, group, rise, 1 / total if is_instant else 1.0)
        if edge >= 0:
            return start_retrial(model, trial, edge, frame[c.NOW])
    first, end = edges_of(model, trial, group)
    may_stay = not is_instant and total < 1
    if total > 0 and (end - first > 1 or may_stay):
        has_begun = frame[c.LAST_TANGIBLE] >= 0 and frame[c.PROBE] == 0
        note_chance(trial, frame[c.NOW] if has_begun else -1.0)
    _pick_edge(model, trial, group, total, uniform(trial.stream) * (total if is_instant else 1.0))
    return c.GOES_ON


@stage
def _pick_edge(model: Model, trial: Trial, group: int, total: float, drawn: float) -> None:
    """Make ready to take the edge at which the running sum of values passes ``drawn``, or to stay if none does."""
    frame = trial.frame
    regime = int(frame[c.REGIME])
    chosen = -1
    if drawn < total:
        first, end = edges_of(model, trial, group)
        for edge in range(first, end):
            value = value_of(model, edge, regime)
            if value > 0:
                chosen = edge
                drawn -= value
                if drawn < 0:
                    break
    frame[c.STAGE] = c.TAKE if chosen >= 0 else c.STAY
    frame[c.EDGE] = chosen
    frame[c.CURSOR] = -1.0


@stage
def stay(model: Model, trial: Trial, is_new: bool) -> int:
    """Let time pass in a tangible state. ``is_new`` is false where the trial comes back from a retrial."""
    frame = trial.frame
    now = frame[c.NOW]
    exit_rate, rise = total_and_rise(model, trial, c.FLOW)
    if is_new:
        frame[c.WAIT] = -math.log(uniform(trial.stream)) / exit_rate
    race = _race(model, trial)
    edge, time = retrial_in_sojourn(model, trial, race, exit_rate, rise)
    if edge >= 0:
        return start_retrial(model, trial, edge, time)

    if exit_rate > 0:
        note_chance(trial, now)
    rate_wins = frame[c.WAIT] < race.due - now
    length = frame[c.WAIT] if rate_wins else max(0.0, race.due - now)
    outcome = _score_sojourn(model, trial, length)
    if outcome != c.GOES_ON:
        return outcome
    frame[c.NOW] = now + length if rate_wins else max(now, race.due)
    frame[c.CURSOR] = -1.0
    if rate_wins:
        _pick_edge(model, trial, c.FLOW, exit_rate, uniform(trial.stream) * exit_rate)
        return c.GOES_ON
    if race.due < race.scheduled:
        frame[clock_of(model, race.first_edge) + c.SEEN] = 0.0
        frame[c.STAGE] = c.TAKE
        frame[c.EDGE] = race.first_edge
        return c.GOES_ON
    if race.event >= 0:
        return _pass_event(model, trial, race)
    return _pass_mark(model, trial)


@stage
def _race(model: Model, trial: Trial) -> Race:
    """Find what is due next. In a tie, marks come before periodic events, and those before clocks."""
    frame, events = trial.frame, model.events
    scheduled = model.marks[int(frame[c.MARK]), c.WHEN]
    next_event = -1
    for event in range(len(events)):
        instant = events[event, c.FIRST_INSTANT] + frame[c.COUNTS + event] * events[event, c.PERIOD]
        if instant < scheduled * (1 - _TIE):
            scheduled = instant
            next_event = event
    first_edge = -1
    first_clock = second_clock = math.inf
    first, end = edges_of(model, trial, c.CLOCKS)
    for edge in range(first, end):
        instant = frame[clock_of(model, edge) + c.END]
        if instant < first_clock * (1 - _TIE):
            second_clock = first_clock
            first_clock = instant
            first_edge = edge
        else:
            second_clock = min(second_clock, instant)
    due = scheduled if scheduled * (1 - _TIE) <= first_clock else first_clock
    return Race(scheduled, next_event, first_edge, first_clock, second_clock, due)


@stage
def _reward_rate(model: Model, trial: Trial) -> float:
    return model.states[int(trial.frame[c.STATE]), int(trial.frame[c.REGIME]), c.RATE]


@stage
def _score_sojourn(model: Model, trial: Trial, length: float) -> int:
    frame = trial.frame
    weight = frame[c.SCALE] / importance_now(model, trial)
    weighted_rate = weight * _reward_rate(model, trial)
    if length == math.inf:
        score(trial, c.POINT, weighted_rate)
        score(trial, c.TRAPPED, weight)
        score(trial, c.ENDED, weight)
        return c.ENDS
    score(trial, c.RATE_REWARD, weighted_rate * length)
    score(trial, c.DURATION, weight * length)
    if trial.depth > 0:
        trial.tally[c.RETRIAL_TIME] += length
    frame[c.INSTANT_MOVES] = 0.0 if length > 0 else frame[c.INSTANT_MOVES] + 1
    return c.ENDLESS if frame[c.INSTANT_MOVES] > c.MOST_INSTANT_MOVES else c.GOES_ON


@stage
def _pass_event(model: Model, trial: Trial, race: Race) -> int:
    """Let a periodic event come. Event 0 is not the model's: it marks the instants at which the schedule repeats."""
    frame, settings = trial.frame, model.settings
    frame[c.COUNTS + race.event] += 1
    count_move(trial)
    if race.event > 0:
        frame[c.STAGE] = c.CHOOSE
        frame[c.GROUP] = c.INSTANT + race.event
        return c.GOES_ON
    is_cycle_start = frame[c.COUNTS] <= 1 and settings[c.FIRST_STATE] == settings[c.REGENERATION_STATE]
    if race.first_edge < 0 and not is_cycle_start:  # no clock runs, so nothing of the past is remembered
        count_visit(trial)
        if frame[c.STATE] == settings[c.REGENERATION_STATE]:
            return end_cycle(trial)
    return c.GOES_ON


@stage
def _pass_mark(model: Model, trial: Trial) -> int:
    frame = trial.frame
    mark = int(frame[c.MARK])
    frame[c.MARK] += 1
    action = model.marks[mark, c.WHAT]
    weight = frame[c.SCALE] / importance_now(model, trial)
    if action == c.ENTER:
        frame[c.REGIME] += 1
        frame[c.STAGE] = c.ARRIVE
        frame[c.WEIGHT] = weight
    elif action == c.THIN:
        frame[c.KEPT_SHARE] = model.marks[mark, c.SHARE]
    elif action == c.READ_FLOW:
        frame[c.STAGE] = c.SAMPLE
        frame[c.EDGE] = 0.0
    else:
        score(trial, c.POINT, weight * _reward_rate(model, trial))
        return finish_reading(trial)
    return c.GOES_ON


@stage
def probe_next_edge(model: Model, trial: Trial) -> int:
    """Read a frequency at an instant: a probe follows each timed move to a tangible state, weighted by its rate."""
    frame = trial.frame
    first, _ = edges_of(model, trial, c.FLOW)
    first_clocked, end = edges_of(model, trial, c.CLOCKS)
    edge = first + int(frame[c.EDGE])
    if edge >= end:
        frame[c.STAGE] = c.STAY
        frame[c.CURSOR] = -1.0
        return finish_reading(trial)
    rate = value_of(model, edge, int(frame[c.REGIME]))
    clock = clock_of(model, edge)
    if edge >= first_clocked and frame[clock + c.SEEN] == frame[c.STEP]:
        rate = _hazard_rate(model, int(frame[clock + c.LAW]), frame[c.NOW] - frame[clock + c.START])
    if rate == 0:
        frame[c.EDGE] += 1
        return c.GOES_ON
    if not has_room(trial):
        return c.NEEDS_DEPTH
    push_copy(trial, edge, frame[c.NOW])
    probe = trial.stack[trial.depth + 1]
    frame[c.EDGE] += 1
    probe[c.PROBE] = 1.0
    probe[c.THRESHOLD] = 0.0
    probe[c.LEVEL] = model.edges[edge, c.TARGET_LEVEL]
    probe[c.SCALE] *= rate * importance_after(model, edge) / importance_now(model, trial)
    return c.SPLITS


@stage
def _hazard_rate(model: Model, row: int, age: float) -> float:
    """The hazard rate of a law just before an age. It is NaN for a fixed delay, which has none."""
    laws, tables = model.laws, model.tables
    if laws[row, 0] == c.FIXED_TIME:
        return math.nan
    age = max(age, 1e-100)
    increase = cumulative_hazard(laws, row, tables, age) - cumulative_hazard(laws, row, tables, age * (1 - c.NARROW))
    return increase / (age * c.NARROW)
