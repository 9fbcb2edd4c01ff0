"""The compiled runs, and the laws that they draw from.

A run follows the model as it is. For a rare event it also sends out *trials*, as RESTART does: each state has a *lift*
of at least 1, a move to a higher lift starts trials in proportion to the rise, and a trial ends when its lift falls
below the level at which it was born. All that happens at the lift L then happens L times too often, and counts 1/L.
Trials are started by the chance of a move, and not by its happening, so a rare move costs no more than a common one.

Runs advance side by side, each in a *lane* that holds a stack of frames: the run itself, and its trials in progress.
A lane waits where it needs a state that the cache of moves lacks.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from markovrel.analysis.simulation import codes as c
from markovrel.model.laws import Z95
from markovrel.support.compiled import kernel

Array = Any
_TIE = 1e-12  # instants this close, relatively, are one
_helper = register_jitable(_nrt=False, error_model="numpy")


@_helper
def _mixed(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@_helper
def _uniform(streams: Array, lane: int) -> float:
    """SplitMix64, strictly between 0 and 1."""
    streams[lane] += np.uint64(0x9E3779B97F4A7C15)
    return (np.int64(_mixed(streams[lane]) >> np.uint64(12)) + 0.5) * 2.0**-52


@_helper
def _normal(streams: Array, lane: int) -> float:
    return math.sqrt(-2 * math.log(_uniform(streams, lane))) * math.cos(2 * math.pi * _uniform(streams, lane))


@_helper
def _gamma_hazard(shape: float, x: float) -> float:
    """By the series of the lower incomplete gamma function, or Legendre's continued fraction of the upper one."""
    front = shape * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        term = total = 1 / shape
        while term > 1e-14 * total:
            shape += 1
            term *= x / shape
            total += term
        return -math.log1p(-total * math.exp(front))
    tail = 0.0
    for k in range(20 + int(60 / x + 4 * math.sqrt(shape)), 0, -1):
        tail = k * (k - shape) / (x + 2 * k + 1 - shape - tail)
    return math.log(x + 1 - shape - tail) - front


@_helper
def _interpolated(tables: Array, given: int, first: int, end: int, x: float) -> float:
    """One row of an ageing table where the other is x. Past its end the result is infinite."""
    low, high = first, end - 1
    if x > tables[given, high]:
        return math.inf
    while high - low > 1:
        middle = (low + high) >> 1
        if tables[given, middle] < x:
            low = middle
        else:
            high = middle
    share = (x - tables[given, low]) / max(tables[given, high] - tables[given, low], 1e-305)
    return tables[1 - given, low] + share * (tables[1 - given, high] - tables[1 - given, low])


@_helper
def _hazard(laws: Array, row: int, tables: Array, x: float) -> float:
    """The cumulative hazard at the age x."""
    law, a, b = laws[row, 0], laws[row, 1], laws[row, 2]
    if x <= 0:
        return 0.0
    if law == c.AGEING:
        return _interpolated(tables, 0, int(a), int(b), min(x, tables[0, int(b) - 1]))
    if x == math.inf:
        return x
    if law == c.WEIBULL:
        return (x / b) ** a
    if law == c.GAMMA:
        return _gamma_hazard(a, x / b)
    if law == c.LOGNORMAL:
        z = math.log(x / a) * Z95 / math.log(b) / math.sqrt(2.0)
        return -math.log1p(-0.5 * math.erfc(-z)) if z < 0 else -math.log(0.5 * math.erfc(z))
    if x <= a:
        return 0.0
    high = b if law == c.UNIFORM else laws[row, 3]
    if law == c.UNIFORM:
        return -math.log1p(-min(1.0, (x - a) / (b - a)))
    if x < b:
        return -math.log1p(-(x - a) * (x - a) / ((high - a) * (b - a)))
    return -math.log((high - x) * (high - x) / ((high - a) * (high - b))) if x < high else math.inf


@_helper
def _age_at(laws: Array, row: int, tables: Array, hazard: float, low: float, high: float) -> float:
    """The age at which the cumulative hazard has this value. It lies between ``low`` and ``high``."""
    law, a, b = laws[row, 0], laws[row, 1], laws[row, 2]
    if law == c.AGEING:
        return max(low, _interpolated(tables, 1, int(a), int(b), hazard))
    if law == c.WEIBULL:
        return max(low, b * hazard ** (1 / a))
    far = low + (a * b if law == c.GAMMA else a if law == c.LOGNORMAL else max(b, laws[row, 3]))
    while far < high and _hazard(laws, row, tables, far) < hazard:
        far *= 2
    high = min(high, far)
    for _ in range(32):
        if _hazard(laws, row, tables, (low + high) / 2) < hazard:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return (low + high) / 2


@_helper
def _delay(laws: Array, row: int, streams: Array, lane: int) -> float:
    law, a, b = laws[row, 0], laws[row, 1], laws[row, 2]
    if law == c.FIXED_TIME:
        return a
    if law == c.LOGNORMAL:
        return a * math.exp(_normal(streams, lane) * math.log(b) / Z95)
    u = _uniform(streams, lane)
    if law == c.WEIBULL:
        return b * (-math.log(u)) ** (1 / a)
    if law == c.UNIFORM:
        return a + u * (b - a)
    if law == c.TRIANGULAR:
        high = laws[row, 3]
        if u * (high - a) < b - a:
            return a + math.sqrt(u * (high - a) * (b - a))
        return high - math.sqrt((1 - u) * (high - a) * (high - b))
    d = (a + 1 if a < 1 else a) - 1 / 3  # Marsaglia and Tsang
    while True:
        z = _normal(streams, lane)
        v = 1 + z / math.sqrt(9 * d)
        v *= v * v
        if v > 0 and math.log(_uniform(streams, lane)) < z * z / 2 + d * (1 - v + math.log(v)):
            return d * v * b * (u ** (1 / a) if a < 1 else 1.0)


@kernel(_nrt=False)
def advance(cache: Any, course: Any, lanes: Any, scores: Array, counts: Any, budget: int) -> int:
    """Advance every lane until it waits, the runs are done, or ``budget`` steps are spent. See codes.py."""
    starts, states, edges, values, laws, tables = cache
    settings, marks, events, lifts = course
    frames, places, streams, seed = lanes
    tally, fluxes, visits = counts
    regimes, is_biased = states.shape[1], lifts[-1] > 1
    first_clock, home = c.COUNTS + len(events), int(settings[c.HOME])
    for lane in range(len(frames)):
        run, depth = places[lane, 0], places[lane, 1]
        while True:
            places[lane, 0], places[lane, 1] = run, depth
            budget -= 1
            if budget < 0:
                return c.BUSY
            if depth < 0:
                if tally[c.RUNS] >= len(scores):
                    break
                run, depth = int(tally[c.RUNS]), 0
                tally[c.RUNS] += 1
                streams[lane] = _mixed(seed[0] + np.uint64(run))
                f = frames[lane, 0]
                for i in range(len(f)):
                    f[i] = 0.0
                f[c.STATE], f[c.NOW], f[c.REGIME] = settings[c.FIRST], settings[c.BEGINS], settings[c.FIRST_REGIME]
                f[c.MARK], f[c.REST], f[c.STEP] = settings[c.FIRST_MARK], -1.0, 1.0
                f[c.SCALE], f[c.KEEP], f[c.WEIGHT], f[c.STAGE] = 1.0, 1.0, 1.0, c.ARRIVE
                for i in range(len(events)):
                    f[c.COUNTS + i] = events[i, 2]
            f = frames[lane, depth]
            stage, regime, slot = f[c.STAGE], int(f[c.REGIME]), int(f[c.SLOT])
            state, now, lift = int(f[c.STATE]), f[c.NOW], lifts[int(f[c.RANK])]
            if stage == c.TAKE:
                edge = int(f[c.EDGE])
                if edges[edge, c.TARGET] < 0:
                    break
                state, rank, before = edges[edge, c.TARGET], edges[edge, c.ITS_RANK], lift
                lift = lifts[rank]
                f[c.WEIGHT] = f[c.SCALE] / max(before, lift)
                if f[c.PROBE] == 0:
                    scores[run, slot, c.EARNED] += f[c.WEIGHT] * values[edges[edge, c.CODE], regime, c.AMOUNT]
                    if rank > f[c.RANK]:
                        fluxes[int(f[c.RANK]), rank] += f[c.WEIGHT]
                f[c.RANK] = rank
                f[c.STATE], stage = state, float(c.ARRIVE)
                tally[c.MOVES if depth == 0 else c.TRIAL_MOVES] += 1
            if stage == c.ARRIVE:
                rests = states[state, regime, c.VANISHES] == 0
                rest, earlier = int(f[c.REST]), int(f[c.REST_REGIME])
                if rests and rest >= 0 and (rest != state or settings[c.COUNTS_PHASES] != 0):
                    for i in range(c.LEAVES, states.shape[2], 2):
                        if states[state, regime, i + 1] != 0 and states[rest, earlier, i] != 0:
                            column = c.POINT if f[c.PROBE] != 0 else c.EARNED
                            scores[run, slot, column] += f[c.WEIGHT] * states[rest, earlier, i]
                if f[c.BIRTH] > lift or (rests and f[c.PROBE] != 0):
                    depth -= 1
                    continue
                if not rests:
                    f[c.HASTE] += 1
                    if f[c.HASTE] > c.MOST_INSTANT_MOVES:
                        return c.ENDLESS
                    f[c.GROUP], stage = c.INSTANT, float(c.CHOOSE)
                else:
                    stop = states[state, regime, c.STOPS]
                    if stop == c.GOAL:
                        scores[run, slot, c.REACHED] += f[c.SCALE] / lift
                    elif stop == c.TRAP:
                        scores[run, slot, c.POINT] += f[c.SCALE] / lift * states[state, regime, c.RATE]
                        scores[run, slot, c.TRAPPED] += f[c.SCALE] / lift
                    if stop != 0:
                        scores[run, slot, c.ENDED] += f[c.SCALE] / lift
                        depth -= 1
                        continue
                    is_fresh = True
                    if settings[c.FLOATS] != 0 and rest >= 0 and starts[rest, c.CLOCKS] == starts[rest, c.CLOCKS + 1]:
                        now = f[c.NOW] = 0.0  # nothing remembers the time, and a small one has more digits
                    f[c.REST], f[c.REST_REGIME] = state, regime
                    f[c.STEP] += 1
                    for edge in range(starts[state, c.CLOCKS], starts[state, c.CLOCKS + 1]):
                        row = edges[edge, c.CODE] * regimes + regime
                        at = first_clock + c.CLOCK_FIELDS * edges[edge, c.ITS_CLOCK]
                        if laws[row, 0] == c.OFF:
                            f[at + c.END] = math.inf
                            continue
                        if laws[row, 0] == c.AGEING:
                            hazard = _hazard(laws, row, tables, now) - math.log(_uniform(streams, lane))
                            f[at + c.START], f[at + c.LAW] = 0.0, row
                            f[at + c.END] = _age_at(laws, row, tables, hazard, now, math.inf)
                        elif f[at + c.SEEN] != f[c.STEP] - 1:
                            f[at + c.START], f[at + c.LAW] = now, row
                            f[at + c.END] = now + _delay(laws, row, streams, lane)
                        else:
                            is_fresh, old = False, int(f[at + c.LAW])
                            if laws[row, 0] == c.WEIBULL and laws[row, 3] != 0 and old != row:  # it keeps its wear
                                worn = _hazard(laws, old, tables, now - f[at + c.START])
                                final = _hazard(laws, old, tables, f[at + c.END] - f[at + c.START])
                                began = now - _age_at(laws, row, tables, worn, 0.0, math.inf)
                                f[at + c.START], f[at + c.LAW] = began, row
                                f[at + c.END] = max(now, began + _age_at(laws, row, tables, final, 0.0, math.inf))
                        f[at + c.SEEN] = f[c.STEP]
                        if laws[row, 0] != c.FIXED_TIME:
                            tally[c.FIRST_CHANCE] = min(tally[c.FIRST_CHANCE], now)
                    if is_fresh and len(events) == 0 and regime == regimes - 1:
                        if depth == 0 and state < len(visits):
                            visits[state] += 1
                        if state == home and (rest >= 0 or settings[c.FIRST] != home):
                            scores[run, slot, c.RETURNED] += depth == 0
                            depth -= 1
                            continue
                    stage = float(c.STAY)
                f[c.CURSOR] = -1.0

            # Each move that raises the lift has a mass, the mean number of its trials. They start at the masses
            # CURSOR, CURSOR + 1, … and this frame comes back here after each.
            keep = f[c.KEEP] if depth == 0 else 1.0
            is_new = f[c.CURSOR] < 0
            if is_new:
                f[c.CURSOR] = _uniform(streams, lane) if is_biased else math.inf
            cursor, chosen, when, factor = f[c.CURSOR], -1, now, 0.0
            group = int(f[c.GROUP]) if stage == c.CHOOSE else c.FLOW
            first, end, total, rise = starts[state, group], starts[state, group + 1], 0.0, 0.0
            for edge in range(first, end):
                value = values[edges[edge, c.CODE], regime, c.VALUE]
                total += value
                rise += value * max(0.0, lifts[edges[edge, c.ITS_RANK]] - lift)
            span, due, fires, event = 1 / total if group == c.INSTANT else 1.0, math.inf, -1, -1
            fixed, soonest, second = math.inf, math.inf, math.inf
            if stage == c.STAY:
                if is_new:
                    f[c.WAIT] = -math.log(_uniform(streams, lane)) / total
                fixed = marks[int(f[c.MARK]), c.WHEN]
                for i in range(len(events)):
                    instant = events[i, 0] + f[c.COUNTS + i] * events[i, 1]
                    if instant < fixed * (1 - _TIE):
                        fixed, event = instant, i
                for edge in range(starts[state, c.CLOCKS], starts[state, c.CLOCKS + 1]):
                    instant = f[first_clock + c.CLOCK_FIELDS * edges[edge, c.ITS_CLOCK] + c.END]
                    if instant < soonest * (1 - _TIE):
                        second, soonest, fires = soonest, instant, edge
                    else:
                        second = min(second, instant)
                due = fixed if fixed * (1 - _TIE) <= soonest else soonest
                if rise > 0:
                    span = -math.expm1(-total * max(0.0, due - now)) / total
            if stage != c.SAMPLE and rise > 0:
                if cursor < rise * span * keep / lift:
                    share = cursor * lift / (span * keep)
                    for edge in range(first, end):
                        own = values[edges[edge, c.CODE], regime, c.VALUE]
                        own *= max(0.0, lifts[edges[edge, c.ITS_RANK]] - lift)
                        if own > 0 and share >= 0:
                            chosen, share = edge, share - own
                    if stage == c.STAY:
                        when = now - math.log1p(-_uniform(streams, lane) * span * total) / total
                cursor -= rise * span * keep / lift
            for edge in range(starts[state, c.CLOCKS], starts[state, c.CLOCKS + 1] if stage == c.STAY else 0):
                mass = (lifts[edges[edge, c.ITS_RANK]] - lift) * keep / lift
                at = first_clock + c.CLOCK_FIELDS * edges[edge, c.ITS_CLOCK]
                if chosen >= 0 or mass <= 0 or f[at + c.SEEN] != f[c.STEP]:
                    continue
                row, began = int(f[at + c.LAW]), f[at + c.START]
                is_late = laws[row, 0] <= c.TRIANGULAR and total * (began + laws[row, 1] - now) > 1
                if is_late or laws[row, 0] == c.FIXED_TIME:  # what is rare is that the rates let it win
                    mass *= math.exp(-total * max(0.0, due - now)) if edge == fires and due < fixed else 0.0
                    if cursor < mass:
                        chosen, when = edge, max(due, now)
                else:
                    last = min(now + f[c.WAIT], fixed, second if edge == fires else soonest) - began
                    hazard = _hazard(laws, row, tables, now - began)
                    chance = max(0.0, -math.expm1(hazard - _hazard(laws, row, tables, last)))
                    mass *= chance
                    if cursor < mass:
                        hazard -= math.log1p(-chance * _uniform(streams, lane))
                        chosen, when = edge, began + _age_at(laws, row, tables, hazard, now - began, last)
                cursor -= mass
            if stage == c.SAMPLE:  # a flow is read by following each move to its rest, weighed by its rate
                chosen = first + int(f[c.EDGE])
                if chosen >= starts[state, c.CLOCKS + 1]:
                    f[c.SLOT], f[c.STAGE], f[c.CURSOR] = slot + 1, c.STAY, -1.0
                    depth -= slot + 1 == scores.shape[1]
                    continue
                factor = values[edges[chosen, c.CODE], regime, c.VALUE]
                at = first_clock + c.CLOCK_FIELDS * edges[chosen, c.ITS_CLOCK]
                if chosen >= end and f[at + c.SEEN] == f[c.STEP]:
                    row, age = int(f[at + c.LAW]), max(now - f[at + c.START], 1e-100)
                    factor = _hazard(laws, row, tables, age) - _hazard(laws, row, tables, age * (1 - c.NARROW))
                    factor = math.nan if laws[row, 0] == c.FIXED_TIME else factor / (age * c.NARROW)
                if factor == 0:
                    f[c.EDGE] += 1
                    continue
            f[c.STAGE] = stage
            if chosen >= 0:
                if depth + 1 == frames.shape[1]:
                    return c.NEEDS_DEPTH
                depth += 1
                trial = frames[lane, depth]
                for i in range(len(f)):
                    trial[i] = f[i]
                if stage == c.SAMPLE:
                    f[c.EDGE] += 1
                    trial[c.PROBE], trial[c.BIRTH], trial[c.RANK] = 1.0, 0.0, edges[chosen, c.ITS_RANK]
                    trial[c.SCALE] *= factor * lifts[edges[chosen, c.ITS_RANK]] / lift
                else:
                    f[c.CURSOR] += 1
                    trial[c.SCALE] /= keep
                    trial[c.BIRTH] = lift + _uniform(streams, lane) * (lifts[edges[chosen, c.ITS_RANK]] - lift)
                    tally[c.FAMILIES] += depth == 1
                    if stage == c.STAY and chosen >= end:
                        trial[first_clock + c.CLOCK_FIELDS * edges[chosen, c.ITS_CLOCK] + c.SEEN] = 0.0
                trial[c.STAGE], trial[c.EDGE], trial[c.NOW] = c.TAKE, chosen, when
                continue

            if stage == c.STAY:
                is_flow = f[c.WAIT] < due - now
                length = f[c.WAIT] if is_flow else max(0.0, due - now)
                if total > 0:
                    tally[c.FIRST_CHANCE] = min(tally[c.FIRST_CHANCE], now)
                level = f[c.SCALE] / lift * states[state, regime, c.RATE]
                if length == math.inf:
                    scores[run, slot, c.POINT] += level
                    scores[run, slot, c.TRAPPED] += f[c.SCALE] / lift
                    scores[run, slot, c.ENDED] += f[c.SCALE] / lift
                    depth -= 1
                    continue
                scores[run, slot, c.LEVEL] += level * length
                scores[run, slot, c.DURATION] += f[c.SCALE] / lift * length
                if depth > 0:
                    tally[c.TRIAL_TIME] += length
                f[c.HASTE] = 0.0 if length > 0 else f[c.HASTE] + 1
                if f[c.HASTE] > c.MOST_INSTANT_MOVES:
                    return c.ENDLESS
                f[c.NOW], f[c.CURSOR] = now + length if is_flow else max(now, due), -1.0
                if not is_flow and due < fixed:
                    f[first_clock + c.CLOCK_FIELDS * edges[fires, c.ITS_CLOCK] + c.SEEN] = 0.0
                    f[c.STAGE], f[c.EDGE] = c.TAKE, fires
                    continue
                if not is_flow and event >= 0:
                    f[c.COUNTS + event] += 1
                    tally[c.MOVES if depth == 0 else c.TRIAL_MOVES] += 1
                    if event > 0:
                        f[c.STAGE], f[c.GROUP] = c.CHOOSE, c.INSTANT + event
                    elif fires < 0 and (f[c.COUNTS] > 1 or settings[c.FIRST] != home):  # the schedule starts anew
                        if depth == 0 and state < len(visits):
                            visits[state] += 1
                        if state == home:
                            scores[run, slot, c.RETURNED] += depth == 0
                            depth -= 1
                    continue
                if not is_flow:
                    mark = int(f[c.MARK])
                    f[c.MARK] += 1
                    if marks[mark, c.WHAT] == c.ENTER:
                        f[c.REGIME], f[c.STAGE], f[c.WEIGHT] = regime + 1, c.ARRIVE, f[c.SCALE] / lift
                    elif marks[mark, c.WHAT] == c.THIN:
                        f[c.KEEP] = marks[mark, c.SHARE]
                    elif marks[mark, c.WHAT] == c.READ_FLOW:
                        f[c.STAGE], f[c.EDGE] = c.SAMPLE, 0.0
                    else:
                        scores[run, slot, c.POINT] += level
                        f[c.SLOT] += 1
                        depth -= slot + 1 == scores.shape[1]
                    continue
            elif total > 0 and (end - first > 1 or (group != c.INSTANT and total < 1)):
                tally[c.FIRST_CHANCE] = min(tally[c.FIRST_CHANCE], now if f[c.REST] >= 0 and f[c.PROBE] == 0 else -1.0)
            share = _uniform(streams, lane) * (total if group <= c.INSTANT else 1.0)
            for edge in range(first, end if share < total else first):
                value = values[edges[edge, c.CODE], regime, c.VALUE]
                if value > 0:
                    chosen, share = edge, share - value
                    if share < 0:
                        break
            f[c.STAGE], f[c.EDGE], f[c.CURSOR] = c.TAKE if chosen >= 0 else c.STAY, chosen, -1.0
    return c.IDLE
