"""A System in the PRISM language."""

import math
import re
from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter

from markovrel.expressions.arithmetic import apply, constant, evaluate, substitute
from markovrel.expressions.expr import FALSE, TRUE, Expr, Number, leaves, node, postorder
from markovrel.expressions.notation import ATOM, OR, SUM, Notation, Piece
from markovrel.expressions.operations import COMPARISONS
from markovrel.model.guards import can_fire
from markovrel.model.questions.observables import DeclaredReward
from markovrel.model.system import Move, RewardTerm, System, at_named_state, state_set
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
_MOST_NAMED = 1000


class _Prism(Notation):
    words = {
        "and": " & ",
        "or": " | ",
        "not": "!",
        **{op: f" {sign} " for op, sign in COMPARISONS.items()},
        "eq": " = ",
    }

    def __init__(self, names: dict[str, str], state: str) -> None:
        self._names, self._state = names, state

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
        if expr.op == "mod" and not (
            all(map(_is_natural, expr.args)) and expr.args[1].op == "number" and expr.args[1].value > 0
        ):
            value, modulus = (
                self.within(done[arg], ATOM) for arg in expr.args
            )  # PRISM and Storm differ on negative numbers
            return f"({value} - {modulus} * floor({value} / {modulus}))", ATOM
        return super()._node(expr, done)

    def power(self, base: Piece, exponent: Piece) -> Piece:
        return f"pow({base[0] if exponent[0].isdigit() else '1.0 * ' + self.within(base, ATOM)}, {exponent[0]})", ATOM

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
        return super().call(function, [*args, *([(_E, ATOM)] if function == "log" and len(args) == 1 else [])])


def _as_value(name: str) -> str:
    """A part's state may have the name of a parameter or a variable, so it is listed under another key."""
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
        is_bool = variable.kind == "bool"
        domain = (
            f"bool init {str(bool(variable.initial)).lower()}"
            if is_bool
            else f"[{variable.low}..{max(variable.high, variable.low + 1)}] init {variable.initial}"
        )
        yield f"  {names[variable.name]} : {domain};"
    yield ""
    for index, move in enumerate(system.transitions.moves):
        if move.source != move.target or move.impulses:
            rate = prism.within(prism.piece(move.rate), SUM)
            yield f"  [{actions.get(index, '')}] {state} = {move.source} -> {rate} : ({state}' = {move.target});"
    for index, rule in enumerate(system.transitions.rules):
        values = [
            (v, value if v.kind == "bool" or _is_whole(value) else node("floor", value)) for v, value in rule.updates
        ]
        updates = " & ".join(f"({names[variable.name]}' = {prism.write(value)})" for variable, value in values)
        guard = prism.write(apply("and", rule.guard, can_fire(rule.rate)))
        rate = prism.within(prism.piece(rule.rate), SUM)
        yield f"  [{actions.get(index, '')}] {guard} -> {rate} : {updates or 'true'};"


def _on_moves(system: System, reward: str, terms: Sequence[RewardTerm]) -> Iterator[tuple[int, Expr, Expr]]:
    """The place of each move that earns, with where it does and how much."""
    crossings = [term for term in terms if term.after is not None]
    for index, move in enumerate(system.transitions.moves + system.transitions.rules):
        yield from ((index, TRUE, amount) for name, amount in move.impulses if name == reward)
        for where, amount, _, _, after in crossings:
            assert after is not None
            before = where if isinstance(where, Expr) else state_set([where])
            if isinstance(move, Move):
                holds = at_named_state(before, move.source), at_named_state(after, move.target)
                counts = apply("and", *holds, constant(move.source != move.target))
            else:
                new = {node("var", value=variable): value for variable, value in move.updates}
                changes = apply("or", *(apply("ne", old, value) for old, value in new.items()))
                counts = apply("and", move.guard, before, substitute([after], new)[0], changes)
            if counts is not FALSE:
                yield index, counts, amount


def as_prism(system: System) -> tuple[str, list[Diagnostic]]:
    written = {
        name: DeclaredReward(name, with_moves=True).terms(system, system.down_in(None)) for name in system.rewards
    }
    on_moves = {name: list(_on_moves(system, name, own)) for name, own in written.items()}
    in_states = {name: [term for term in own if term.after is None] for name, own in written.items()}
    terms = [term for own in in_states.values() for term in own]
    sets = {**system.labels, **({"down": system.down} if system.down else {})}
    rules = [expr for rule in system.transitions.rules for expr in (rule.guard, *(value for _, value in rule.updates))]
    roots = [
        *system.transitions.rates,
        *rules,
        *sets.values(),
        *(expr for own in on_moves.values() for _, *exprs in own for expr in exprs),
        *(e for term in terms for e in term[:2] if isinstance(e, Expr)),
    ]
    lets = [
        part
        for part in postorder([*roots, *(p.definition for p in system.parameters.values() if p.definition)])
        if part.op == "let"
    ]
    declared = [
        *system.parameters,
        *(let.value for let in lets),
        *(v.name for v in system.variables),
        *map(_as_value, system.choice_names.values()),
    ]
    names = distinct_names(
        declared, lambda name: ascii_name(name.removesuffix("\0").removesuffix("]")), _RESERVED.split()
    )
    state = unused_name("s", set(names.values()))
    taken = set(names.values())
    actions = {index: unused_name(f"move_{index + 1}", taken) for own in on_moves.values() for index, *_ in own}
    prism, warnings = _Prism(names, state), []
    lines = ([f"// markovrel title: {printable(system.title)}"] if system.title else []) + [
        f"// markovrel unit: {system.unit}",
        "",
        "ctmc",
        "",
    ]
    lines += [f"const int {names[_as_value(name)]} = {code};" for code, name in system.choice_names.items()]
    # Storm wants each constant after those that it uses, and no formula in it.
    meanings = {
        name: own.definition and substitute([own.definition], {}, inline=True)[0]
        for name, own in system.parameters.items()
    }
    needs = {name: leaves(filter(None, [value]), "param") for name, value in meanings.items()}
    for name in TopologicalSorter(needs).static_order():
        parameter, value = system.parameters[name], meanings[name]
        lines.append(
            f"const double {names[name]}{f' = {prism.write(value)}' if value else ''};"
            + (f" // {printable(parameter.doc)}" if parameter.doc else "")
        )
    lines += [f"formula {names[let.value]} = {prism.write(let.args[0])};" for let in lets]
    # What accrues, and has no value at an instant, is earned by a self-loop with the rate 1.
    accrual = unused_name("accrual", taken)
    loops = [f"  [{accrual}] true -> 1 : true;"] * any(term.by_action for term in terms)
    lines += ["", "module model_", *_module(system, names, state, prism, actions), *loops, "endmodule", ""]
    if len(system.states) <= _MOST_NAMED:
        sets = {
            name: node("states", value=frozenset([i])) for i, name in enumerate(system.states) if name != "down"
        } | sets
    if "down" in system.labels and system.labels["down"] is not system.down:
        warnings.append(
            warning("the label 'down' stands for the down set in a PRISM file, so this model's own is not kept apart")
        )
    quoted = distinct_names(
        sets, lambda name: ascii_name(name.removesuffix("]")), ["init", "deadlock", *_RESERVED.split()]
    )
    lines += [f'label "{quoted[name]}" = {prism.write(condition)};' for name, condition in sets.items()]
    rewards = distinct_names(system.rewards, ascii_name, _RESERVED.split())
    for name, own in in_states.items():
        wheres = [
            prism.write(term.where) if isinstance(term.where, Expr) else f"{state} = {term.where}" for term in own
        ]
        items = [
            f"  {f'[{accrual}] ' * term.by_action}{where} : {prism.write(term.value)};"
            for where, term in zip(wheres, own)
        ]
        items += [
            f"  [{actions[i]}] {prism.write(where)} : {prism.write(value)};" for i, where, value in on_moves[name]
        ]
        lines += ["", f'rewards "{rewards[name]}"', *(items or ["  true : 0;"]), "endrewards"]
    changed = [
        (old, new) for old, new in [*quoted.items(), *rewards.items()] if old != new and old not in system.states
    ]
    warnings += [warning(f"'{old}' is no name in PRISM, so it is written '{new}'") for old, new in changed[:5]]
    if system.captions:
        warnings.append(warning("PRISM has no captions of states, so they are left out"))
    return "\n".join(lines) + "\n", warnings
