"""Writes the rules and the instant moves by which crews and stores serve their jobs.

These instant moves come after all of the model's own, so a move that is enabled only in passing takes nothing. First
the members whose moves are disabled are freed. Then jobs begin, rank by rank. Last, orders are placed or cancelled.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import FALSE, ONE, TRUE, ZERO, Expr, Variable, node, number
from markovrel.language.expansion.assembly import Assembly
from markovrel.language.expansion.moves import MoveReader
from markovrel.language.expansion.resources import Job, Resource, add_variable, count_of
from markovrel.model.system import Rule, Transitions
from markovrel.support.diagnostics import InputError


def once_begun(job: Job, rules: list[Rule]) -> list[Rule]:
    """The rules of a job, changed so that they run only once it has begun, and end it as they fire."""
    if job.enabled.get() is not FALSE and all(rule.rate is ZERO for rule in rules):
        message = f"a move that needs '{job.needs[0].name}' has the rate 0, so it would never end"
        span = getattr(job.frame, "line", job.step.line).span
        raise InputError(message, span, "give it a rate, such as the μ of a Unit")
    end = job.has_begun.value, FALSE
    return [
        rule._replace(guard=apply("and", rule.guard, job.has_begun), updates=(*rule.updates, end)) for rule in rules
    ]


def add_service(assembly: Assembly) -> None:
    """Add the moves of all crews and stores. This comes after the model's own statements."""
    resources = assembly.resources
    for resource in resources.by_name.values():
        if not resource.jobs:
            hint = f"end a move in 'with {resource.line.name}', or give it to a Unit as its '{resource.line.kind}'"
            message = f"no move needs the {resource.line.kind} '{resource.line.name}'"
            assembly.whole.problems.warn(message, resource.line.span, hint)
    if resources.jobs:
        with assembly.top.reporting:
            pool_of = _pools(resources.jobs)
            assembly.instants += _blocks(_interruptible(assembly, resources.jobs), pool_of.get, _freeing)
            assembly.instants += _blocks(resources.jobs, lambda job: (job.rank, pool_of[job]), _beginning)
    for resource in resources.by_name.values():
        if resource.line.lead is not None:
            with resource.frame.reporting:
                _restock(assembly, resource)


def _pools(jobs: list[Job]) -> dict[Job, Resource]:
    """One resource for each set of jobs that compete. Such sets share no block, so they can be solved apart."""
    needed = [resource for job in jobs for resource in job.needs]
    if all(job.needs[0] is needed[0] for job in jobs):  # the usual case, which is spared a slow import
        return dict.fromkeys(jobs, needed[0])
    from scipy.cluster.hierarchy import DisjointSet

    pools = DisjointSet(needed)
    for job in jobs:
        for resource in job.needs[1:]:
            pools.merge(job.needs[0], resource)
    return {job: pools[job.needs[0]] for job in jobs}


def _interruptible(assembly: Assembly, jobs: list[Job]) -> list[Job]:
    """The jobs that another move may disable. An edge with no guard is safe if it is its state's only way out."""
    writers: dict[Variable, list[Rule]] = defaultdict(list)
    for block in [assembly.transitions, *assembly.instants, *(event.transitions for event in assembly.events)]:
        for rule in block.rules:
            for variable, _ in rule.updates:
                writers[variable].append(rule)

    def is_only_way_out(job: Job) -> bool:
        frame = job.frame
        if frame.variable is None or not job.step.states or job.enabled.get() is not frame.in_state(job.step.states[0]):
            return False
        harmless = {job.has_begun, *map(frame.in_state, frame.states)} - {job.enabled.get()}
        return all(harmless.intersection(_conjuncts(rule.guard)) for rule in writers[frame.variable.value])

    return [job for job in jobs if not is_only_way_out(job)]


def _conjuncts(condition: Expr) -> tuple[Expr, ...]:
    return condition.args if condition.op == "and" else (condition,)


def _blocks(jobs: list[Job], key: Callable[[Job], Hashable], rule_of: Callable[[Job], Rule]) -> list[Transitions]:
    """An instant block for each set of jobs with one key. Their weights are equal, so one is drawn at random."""
    blocks: dict[Hashable, Transitions] = defaultdict(Transitions)
    for job in jobs:
        if job.enabled.get() is not FALSE:
            blocks[key(job)].rules.append(rule_of(job))
    return list(blocks.values())


def _freeing(job: Job) -> Rule:
    is_disabled = apply("and", job.has_begun, apply("not", job.enabled.get()))
    return Rule(is_disabled, ((job.has_begun.value, FALSE),), ONE, job.needs[0].line.span)


def _beginning(job: Job) -> Rule:
    conditions = [job.waits]
    updates: list[tuple[Variable, Expr]] = [(job.has_begun.value, TRUE)]
    for resource in job.needs:
        if resource.is_store:
            conditions.append(apply("gt", resource.stock, ZERO))
            updates.append((resource.stock.value, subtract(resource.stock, ONE)))
        else:
            conditions.append(apply("lt", resource.members["busy"].get(), number(resource.size)))
    return Rule(apply("and", *conditions), tuple(updates), ONE, job.needs[0].line.span)


def _restock(assembly: Assembly, store: Resource) -> None:
    """Add the arrival of orders. At a rate, only their number matters."""
    assert store.line.lead is not None
    lead = MoveReader(assembly, store.frame).timing(store.line.lead, {})
    ordered = store.members["ordered"].get()
    if lead.op == "delay":
        _restock_by_clocks(assembly, store, lead, ordered)
    elif store.jobs:
        arrival = store.stock.value, apply("add", store.stock, ONE)
        rule = Rule(apply("gt", ordered, ZERO), (arrival,), apply("mul", ordered, lead), store.line.span)
        assembly.transitions.rules.append(rule)


def _restock_by_clocks(assembly: Assembly, store: Resource, lead: Expr, ordered: Expr) -> None:
    """Give each open order a clock, and a variable with its place in the order of age. The oldest has 1; 0 is none."""
    most = store.most_orders if store.jobs else 0
    span = store.line.span
    store.frame.spend(most * most, span)
    array = f"{store.name}.order"
    places = [add_variable(store.frame, f"{array}[{i}]", most, 0, "number", array, (i,)) for i in range(1, most + 1)]
    are_open = [apply("gt", place, ZERO) for place in places]
    open_count = count_of(are_open)
    bookkeeping = Transitions()
    earlier_are_open = TRUE
    for place, is_open in zip(places, are_open):
        is_placed = apply("and", apply("lt", open_count, ordered), earlier_are_open, apply("not", is_open))
        is_cancelled = apply("and", apply("gt", open_count, ordered), apply("eq", place, open_count))
        bookkeeping.rules.append(Rule(is_placed, ((place.value, apply("add", open_count, ONE)),), ONE, span))
        bookkeeping.rules.append(Rule(is_cancelled, ((place.value, ZERO),), ONE, span))
        earlier_are_open = apply("and", earlier_are_open, is_open)

        updates = [(store.stock.value, apply("add", store.stock, ONE)), (place.value, ZERO)]
        for other in places:
            if other is not place:
                updates.append((other.value, apply("if", apply("gt", other, place), subtract(other, ONE), other)))
        clock = lead.value._replace(place=next(assembly.clock_numbers))
        assembly.transitions.rules.append(Rule(is_open, tuple(updates), node("delay", *lead.args, value=clock), span))
    assembly.instants.append(bookkeeping)
