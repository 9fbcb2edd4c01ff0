"""A System in the PRISM language."""

import math
import re
from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter

from markovrel.expressions.arithmetic import apply, evaluate, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, Number, leaves, node, postorder
from markovrel.expressions.notation import ATOM, OR, SUM, Notation, Piece
from markovrel.expressions.operations import COMPARISONS
from markovrel.model.chains.rewards import earned_by_steps, impulses_by_move
from markovrel.model.guards import can_fire
from markovrel.model.logic.networks import as_logic
from markovrel.model.questions.observables import DeclaredReward
from markovrel.model.system import RewardTerm, Rule, System
from markovrel.support.diagnostics import Diagnostic, InputError, printable, warning
from markovrel.support.names import ascii_name, distinct_names, unused_name
from markovrel.support.options import flag

_RESERVED = """
    A C E F G I P R S U W X Pmax Pmin Rmax Rmin bool ceil clock const ctmc ctmdp double dtmc endinit endinvariant
    endmodule endobservables endrewards endsystem false filter floor formula func global init int invariant label log ma
    max mdp min mod module nondeterministic observable observables of pomdp popta pow prob probabilistic pta rate
    rewards round smg stochastic system true model
"""
_E = repr(math.e)
# In a model with at most this many named states, each of them gets a label. It is empirical.
_MOST_NAMED = 1000
_LONGEST_CONNECTIVITY = 200_000  # names in the text of one network's condition; empirical


class _Prism(Notation):
    words = {
        "and": " & ",
        "or": " | ",
        "not": "!",
        **{op: f" {sign} " for op, sign in COMPARISONS.items()},
        "eq": " = ",
    }

    def __init__(self, names: dict[str, str], state: str) -> None:
        self._names = names
        self._state = state

    def name(self, name: str) -> str:
        return self._names[name]

    def number(self, value: Number) -> Piece:
        if value.denominator == 1 and 0 <= value < 2**31:
            return str(value), ATOM
        text, level = super().number(value)
        return re.sub(r"^\d+$", r"\g<0>.0", text), level  # whole numbers have only 32 bits there

    def leaf(self, expr: Expr) -> Piece:
        if expr.op == "states":
            return " | ".join(f"{self._state} = {state}" for state in sorted(expr.value)) or "false", OR
        return (self._names[_as_value(expr.value[0])], ATOM) if expr.op == "choice" else super().leaf(expr)

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        if expr.op == "connects":
            return self._connects(expr)
        if expr.op == "mod" and not (
            all(map(_is_natural, expr.args)) and expr.args[1].op == "number" and expr.args[1].value > 0
        ):
            # PRISM and Storm differ on the mod of negative numbers.
            value, modulus = (self.within(done[arg], ATOM) for arg in expr.args)
            return f"({value} - {modulus} * floor({value} / {modulus}))", ATOM
        return super()._node(expr, done)

    def _connects(self, expr: Expr) -> Piece:
        """Write a network's connectivity with AND and OR. The text repeats shared gates, so it has a limit."""
        plain = as_logic(expr)
        sizes: dict[Expr, int] = {}
        for part in postorder([plain]):
            sizes[part] = sum(sizes[arg] for arg in part.args) or 1
        if sizes[plain] > _LONGEST_CONNECTIVITY:
            raise InputError(
                f"PRISM has no connectivity, and the network '{expr.value.name}' is too large to spell out"
            )
        return self.piece(plain)

    def power(self, base: Piece, exponent: Piece) -> Piece:
        # The power of two ints is an int in PRISM, so the base is made a double unless the exponent is plain digits.
        written_base = base[0] if exponent[0].isdigit() else f"1.0 * {self.within(base, ATOM)}"
        return f"pow({written_base}, {exponent[0]})", ATOM

    def conditional(self, condition: Piece, yes: Piece, no: Piece) -> Piece:
        return f"({self.within(condition, OR)} ? {yes[0]} : {no[0]})", ATOM

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        first = args[0]
        if function == "pick":
            tests = "".join(f"{self.within(first, SUM)} = {i} ? {text} : " for i, (text, _) in enumerate(args[1:-1], 1))
            return f"({tests}{args[-1][0]})", ATOM
        if function == "binomial":
            raise InputError("PRISM has no binomial of a variable or a parameter")
        if function in ("min", "max") and len(args) == 1:
            return first
        forms = {
            "sqrt": f"pow({first[0]}, 0.5)",
            "exp": f"pow({_E}, {first[0]})",
            "abs": f"max({first[0]}, -({first[0]}))",
        }
        if function in forms:
            return forms[function], ATOM
        if function == "log" and len(args) == 1:
            args = [first, (_E, ATOM)]
        return super().call(function, args)


def _as_value(name: str) -> str:
    """Return the key of a part's state among the names, since a parameter or a variable may have the same name."""
    return name + "\0"


def _is_natural(expr: Expr) -> bool:
    """Whether its form shows that it is a whole number, and not negative."""
    return _is_whole(expr) and all(
        part.op in ("add", "mul", "let", "mod")
        or (part.op == "var" and part.value.low >= 0)
        or (part.op == "number" and part.value >= 0)
        for part in postorder([expr])
    )


def _is_whole(expr: Expr) -> bool:
    """Whether PRISM gives it the type int."""
    parts = postorder([expr], lambda part: part.kind != "bool" and part.op not in ("floor", "ceil"))
    return not any(
        part.op in ("inv", "pow", "sqrt", "exp", "log", "param")
        or (part.op == "number" and (part.value.denominator > 1 or abs(part.value) >= 2**31))
        for part in parts
    )


def _start(system: System) -> int:
    starts = {term.where for term in system.initial if term.value.uses or evaluate(term.value) != 0}
    if len(starts) > 1:
        raise InputError(
            "a PRISM model has one initial state, and this model starts in several",
            hint=f"choose one with {flag('--initial')}",
        )
    return starts.pop()  # type: ignore[return-value]


def _module(system: System, names: dict[str, str], state: str, prism: _Prism, actions: dict[int, str]) -> Iterator[str]:
    if not system.variables:
        yield f"  {state} : [0..{max(1, len(system.states) - 1)}] init {_start(system)};"
        yield from (f"  // {i}: {printable(name)}" for i, name in enumerate(system.states))
    for variable in system.variables:
        if max(-variable.low, variable.high) >= 2**31:
            raise InputError(f"the range of '{variable.name}' passes the 32 bits of PRISM's integers")
        if variable.kind == "bool":
            domain = f"bool init {str(bool(variable.initial)).lower()}"
        else:
            domain = f"[{variable.low}..{max(variable.high, variable.low + 1)}] init {variable.initial}"
        yield f"  {names[variable.name]} : {domain};"
    yield ""
    if system.in_steps:
        yield from _step_commands(system, names, state, prism)
        return
    for index, move in enumerate(system.transitions.moves):
        if move.source != move.target or move.impulses:
            rate = prism.within(prism.piece(move.rate), SUM)
            yield f"  [{actions.get(index, '')}] {state} = {move.source} -> {rate} : ({state}' = {move.target});"
    for index, rule in enumerate(system.transitions.rules):
        guard = prism.write(apply("and", rule.guard, can_fire(rule.rate)))
        rate = prism.within(prism.piece(rule.rate), SUM)
        yield f"  [{actions.get(index, '')}] {guard} -> {rate} : {_updates(rule, names, prism)};"


def _updates(rule: Rule, names: dict[str, str], prism: _Prism) -> str:
    values = [(v, value if v.kind == "bool" or _is_whole(value) else node("floor", value)) for v, value in rule.updates]
    return " & ".join(f"({names[variable.name]}' = {prism.write(value)})" for variable, value in values) or "true"


def _step_commands(system: System, names: dict[str, str], state: str, prism: _Prism) -> Iterator[str]:
    """Yield the commands of a DTMC. Exactly one is enabled in each state, since PRISM would choose among several."""
    commands: dict[str, list[tuple[Expr, str]]] = {f"{state} = {i}": [] for i in range(len(system.states))}
    for move in system.transitions.moves:
        if move.source != move.target:
            commands[f"{state} = {move.source}"].append((move.rate, f"({state}' = {move.target})"))
    if system.variables:
        rules = [rule for rule in system.transitions.rules if rule.updates]
        commands = {
            "true": [(apply("if", rule.guard, rule.rate, ZERO), _updates(rule, names, prism)) for rule in rules]
        }
    for guard, branches in commands.items():
        rest = subtract(ONE, apply("add", *(chance for chance, _ in branches)))
        written = [
            f"{prism.within(prism.piece(chance), ATOM)} : {updates}"
            for chance, updates in (*branches, (rest, "true"))
            if chance is not ZERO
        ]
        yield f"  [] {guard} -> " + "\n    + ".join(written) + ";"


def _abbreviations(system: System, used: Sequence[Expr]) -> list[Expr]:
    """Return each ``let`` that the moves, the parameters or these expressions use, after those that it uses."""
    rules = [expr for rule in system.transitions.rules for expr in (rule.guard, *(value for _, value in rule.updates))]
    definitions = [parameter.definition for parameter in system.parameters.values() if parameter.definition]
    return [part for part in postorder([*system.transitions.rates, *rules, *used, *definitions]) if part.op == "let"]


def _constants(system: System, prism: _Prism) -> Iterator[str]:
    for code, name in system.choice_names.items():
        yield f"const int {prism.name(_as_value(name))} = {code};"
    # Storm wants each constant after those that it uses, and no formula in it.
    values = {
        name: parameter.definition and substitute([parameter.definition], {}, inline=True)[0]
        for name, parameter in system.parameters.items()
    }
    needs = {name: leaves(filter(None, [value]), "param") for name, value in values.items()}
    for name in TopologicalSorter(needs).static_order():
        line = f"const double {prism.name(name)}"
        if value := values[name]:
            line += f" = {prism.write(value)}"
        doc = system.parameters[name].doc
        yield f"{line}; // {printable(doc)}" if doc else f"{line};"


def _state_reward(term: RewardTerm, prism: _Prism, state: str, accrual: str) -> str:
    action = f"[{accrual}] " if term.by_action else ""
    where = prism.write(term.where) if isinstance(term.where, Expr) else f"{state} = {term.where}"
    return f"  {action}{where} : {prism.write(term.value)};"


def _export_warnings(system: System, spellings: Sequence[tuple[str, str]]) -> list[Diagnostic]:
    """Return the warnings of an export. ``spellings`` pairs each label and reward with its name in the file."""
    warnings = []
    if "down" in system.labels and system.labels["down"] is not system.down:
        warnings.append(
            warning("the label 'down' stands for the down set in a PRISM file, so this model's own is not kept apart")
        )
    changed = [(old, new) for old, new in spellings if old != new and old not in system.states]
    warnings += [warning(f"'{old}' is no name in PRISM, so it is written '{new}'") for old, new in changed[:5]]
    if system.captions:
        warnings.append(warning("PRISM has no captions of states, so they are left out"))
    return warnings


def _spelling(name: str) -> str:
    return ascii_name(name.removesuffix("\0").removesuffix("]"))


def as_prism(system: System) -> tuple[str, list[Diagnostic]]:
    """Return the text of a model as a PRISM CTMC or DTMC with one module, and warnings of what that changes."""
    all_terms = {
        name: DeclaredReward(name, with_moves=True).terms(system, system.down_in(None)) for name in system.rewards
    }
    on_moves = {name: list(impulses_by_move(system, name, terms)) for name, terms in all_terms.items()}
    in_states = {name: [term for term in terms if term.after is None] for name, terms in all_terms.items()}
    if system.in_steps:  # each state's one command earns what its moves do on average
        for name, terms in all_terms.items():
            in_states[name] += [term._replace(by_action=True) for term in earned_by_steps(system, name, terms)]
            on_moves[name] = []
    impulses = [impulse for reward in on_moves.values() for impulse in reward]
    state_terms = [term for reward in in_states.values() for term in reward]
    sets = dict(system.labels)
    if system.down:
        sets["down"] = system.down
    used = [
        *sets.values(),
        *(expr for _, where, amount in impulses for expr in (where, amount)),
        *(expr for term in state_terms for expr in (term.where, term.value) if isinstance(expr, Expr)),
    ]
    lets = _abbreviations(system, used)

    declared = [
        *system.parameters,
        *(let.value for let in lets),
        *(variable.name for variable in system.variables),
        *map(_as_value, system.choice_names.values()),
    ]
    names = distinct_names(declared, _spelling, _RESERVED.split())
    taken = set(names.values())
    state = unused_name("s", taken)
    accrual = "" if system.in_steps else unused_name("accrual", taken)
    actions = {index: unused_name(f"move_{index + 1}", taken) for index, *_ in impulses}
    prism = _Prism(names, state)

    lines = [f"// markovrel title: {printable(system.title)}"] if system.title else []
    lines += [
        f"// markovrel unit: {system.unit}",
        "",
        "dtmc" if system.in_steps else "ctmc",
        "",
        *_constants(system, prism),
    ]
    lines += [f"formula {names[let.value]} = {prism.write(let.args[0])};" for let in lets]
    lines += ["", "module model_", *_module(system, names, state, prism, actions)]
    # A reward that accrues, and has no value at an instant, is earned by a self-loop with the rate 1.
    if accrual and any(term.by_action for term in state_terms):
        lines.append(f"  [{accrual}] true -> 1 : true;")
    lines += ["endmodule", ""]

    if len(system.states) <= _MOST_NAMED:
        singletons = {
            name: node("states", value=frozenset([i])) for i, name in enumerate(system.states) if name != "down"
        }
        sets = singletons | sets
    labels = distinct_names(
        sets, lambda name: ascii_name(name.removesuffix("]")), ["init", "deadlock", *_RESERVED.split()]
    )
    lines += [f'label "{labels[name]}" = {prism.write(condition)};' for name, condition in sets.items()]

    rewards = distinct_names(system.rewards, ascii_name, _RESERVED.split())
    for name, terms in in_states.items():
        items = [_state_reward(term, prism, state, accrual) for term in terms]
        items += [
            f"  [{actions[i]}] {prism.write(where)} : {prism.write(value)};" for i, where, value in on_moves[name]
        ]
        lines += ["", f'rewards "{rewards[name]}"', *(items or ["  true : 0;"]), "endrewards"]
    return "\n".join(lines) + "\n", _export_warnings(system, [*labels.items(), *rewards.items()])
