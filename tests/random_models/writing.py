"""Writes a description in the model language: as named states, as rules, or as parts."""

from random_models.description import Cut


def model_text(model):
    return {"states": StatesWriter, "rules": RulesWriter, "parts": PartsWriter}[model.style](model).text()


class Writer:
    """What the styles share. Each adds `declarations`, `is_in` and `move`."""

    def __init__(self, model):
        self.model = model

    def text(self):
        lines = [f"unit {self.model.unit}", "param stress = 1", *self.declarations()]
        if any(move.needs_crew for move in self.model.moves):
            lines.append("crew shop = 1")
        if isinstance(self.model.down, Cut):
            lines += ["network net {", *map(self.link, self.model.down.links), "}"]
        lines.append(self.down(self.model.down))
        for number, phase in enumerate(self.model.phases):
            body = f"stress = {float(phase.stress)}; {self.down(phase.down)}"
            lines.append(f"phase stage{number} for {self.time(phase.length)} {{ {body} }}")
        if self.model.repeats_phases:
            lines.append("repeat phases")
        lines += [self.state_reward(condition, float(value)) for condition, value in self.model.state_rewards]
        for condition, value in self.model.entry_rewards:
            lines.append(
                f"reward cost when not ({self.condition(condition)}) -> {self.condition(condition)} : {float(value)}"
            )
        return "\n".join(lines)

    def time(self, ticks):
        return f"{float(ticks)} {self.model.tick}"

    def link(self, link):
        source, target, is_one_way, broken = link
        return f"  n{source} {'->' if is_one_way else '--'} n{target} : not ({self.is_in(*broken)})"

    def condition(self, condition):
        if isinstance(condition, Cut):
            return f"not net.connects(n0, n{condition.last})"
        tests = [self.is_in(machine, state) for machine, state in condition.states]
        return tests[0] if len(tests) == 1 else f"atleast({condition.least}, {', '.join(tests)})"

    def side_condition(self, condition):
        """A guard or a load, as the statements of a machine spell it."""
        return self.condition(condition)

    def down(self, condition):
        return f"down when {self.condition(condition)}"

    def state_reward(self, condition, value):
        return f"reward cost when {self.condition(condition)} : {value}"

    def timing(self, move):
        if move.delay:
            return f"after {move.delay.text(self.model.tick)}"
        factors = [f"({float(move.value)} / (1 {self.model.tick}))"]
        if move.is_stressed:
            factors.append("stress")
        if move.load:
            factors.append(f"(3 if {self.side_condition(move.load)} else 1)")
        if move.profile:
            factors.append(move.profile.text(self.model.tick))
        return " * ".join(factors)

    def rule(self, move, value):
        guards = [self.is_in(move.machine, move.source)]
        if move.guard:
            guards.append(self.condition(move.guard))
        changes = [(move.machine, move.target), *move.also]
        updates = [self.is_in(machine, state).replace("==", "=") for machine, state in changes]
        return f"when {' and '.join(guards)} -> {', '.join(updates)} : {value}"

    def edge(self, move, value):
        guard = f" when {self.side_condition(move.guard)}" if move.guard else ""
        return f"s{move.source} -> s{move.target} : {value}{guard}"

    def block(self, moves):
        return "{ " + "; ".join(self.move(move, float(move.value)) for move in moves) + " }"

    def behaviour(self, machine):
        for move in self.model.moves:
            if move.machine == machine and not move.also:
                yield self.move(move, self.timing(move)) + (" with shop" if move.needs_crew else "")
        for block in self.model.instant_blocks:
            if block[0].machine == machine:
                yield f"instantly {self.block(block)}"
        for event in self.model.events:
            if event.moves[0].machine == machine:
                yield f"every {self.time(event.period)} from {self.time(event.first)} {self.block(event.moves)}"

    def named_states(self, machine):
        yield "; ".join(f"state s{state}" for state in range(self.model.sizes[machine]))
        yield "initial: " + ", ".join(f"s{state} = {chance}" for state, chance in self.model.starts[machine].items())
        yield from self.behaviour(machine)
        for (owner, source, target), value in self.model.edge_rewards.items():
            if owner == machine:
                yield f"reward cost: s{source} -> s{target} = {float(value)}"

    def shared_rules(self):
        return [self.rule(move, self.timing(move)) for move in self.model.moves if move.also]


class StatesWriter(Writer):
    move = Writer.edge

    def declarations(self):
        yield from self.named_states(0)
        for condition, _ in self.model.entry_rewards:
            yield f"label {self.condition(condition)}: s{condition.states[0][1]}"

    def is_in(self, machine, state):
        return f"in_{state}"

    def down(self, condition):
        return f"down: s{condition.states[0][1]}"

    def state_reward(self, condition, value):
        return f"reward cost: s{condition.states[0][1]} = {value}"


class RulesWriter(Writer):
    move = Writer.rule

    def declarations(self):
        for machine, size in enumerate(self.model.sizes):
            [start] = self.model.starts[machine]
            yield f"var x{machine}: 0..{size - 1} = {start}"
            yield from self.behaviour(machine)
        yield from self.shared_rules()

    def is_in(self, machine, state):
        return f"x{machine} == {state}"


class PartsWriter(Writer):
    move = Writer.edge

    def declarations(self):
        for machine, size in enumerate(self.model.sizes):
            self.inputs = {}
            body = [*self.named_states(machine), f"down: s{size - 1}"]
            body += [f"input {name}" for name in self.inputs.values()]
            arguments = [f"{name} = {self.condition(condition)}" for condition, name in self.inputs.items()]
            yield f"component C{machine} {{\n  " + "\n  ".join(body) + "\n}"
            yield f"part p{machine} = C{machine}({', '.join(arguments)})"
        yield from self.shared_rules()

    def is_in(self, machine, state):
        return f"p{machine} == s{state}"

    def side_condition(self, condition):
        if self.inputs is None:
            return self.condition(condition)
        return self.inputs.setdefault(condition, f"c{len(self.inputs)}")

    def shared_rules(self):
        self.inputs = None
        return super().shared_rules()
