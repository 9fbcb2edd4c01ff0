"""The features of a model that decide which methods can solve it."""

from enum import StrEnum

from markovrel.support.diagnostics import Span


class Feature(StrEnum):
    """The value is how a refusal names the feature."""

    EVENTS = "periodic events"
    PHASES = "phases"
    AGEING = "rates that depend on t"
    DELAYS = "delays"
    STEPS = "steps for its time"
    INSTANT_MOVES = "instant moves"


Features = dict[Feature, Span | None]  # those that a model has, each with the first place that has it
