"""Keeps a constant as a symbol: as a parameter if it shapes nothing, and else as the length of a ladder."""

from markovrel.analysis.instance import Instance
from markovrel.language.ladder import read_ladder, with_parameter
from markovrel.language.settings import setting_name
from markovrel.model.ladder import Ladder
from markovrel.support.diagnostics import InputError


def keeping(instance: Instance, typed: str) -> Instance | Ladder:
    name = setting_name(instance.spec, typed)
    if name in instance.system.parameters:
        return instance
    try:
        return Instance(with_parameter(instance.spec, name), instance.budget, instance.set_names - {name})
    except InputError:
        return read_ladder(instance.spec, instance.system, name)
