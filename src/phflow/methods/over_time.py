"""A network over time, from the first grid to the checked Result."""

from __future__ import annotations

from dataclasses import replace

from phflow._common import Array, listing
from phflow._libraries import Block
from phflow.checks.flow import check
from phflow.checks.flow_over_time import audit
from phflow.errors import InputError, SolverError, UnboundedError
from phflow.grids.expansion import Expansion
from phflow.grids.mesh import Mesh, mesh_for
from phflow.grids.plan import Plan
from phflow.grids.samples import Samples, scheme_for
from phflow.methods.feasibility import negative_cycle
from phflow.methods.indicators import missed_chances, regret
from phflow.methods.refinement import FIRST_ELEMENTS, Attempt, Refined, figures, refine
from phflow.methods.shortage import require_feasible_over_time
from phflow.methods.task import NoSolution, Options, TimedAnswer, raise_for
from phflow.network.columns import Columns
from phflow.network.rewrite import without_piecewise
from phflow.results.result import Result


def solve_expansion(network: Columns, mesh: Mesh, options: Options, previous: Plan | None) -> TimedAnswer:
    """`lp` and `decomposed`: a static solve of the time-expanded network."""
    expansion = Expansion(network, mesh)
    if options.method == "decomposed":
        from phflow.methods.decomposed import solve_decomposed

        if negative_cycle(expansion.network):
            raise NoSolution("unbounded", "decomposed")
        answer = solve_decomposed(expansion.network, options)
    else:
        from phflow.methods.lp import solve_lp

        answer = solve_lp(expansion.network, options, expansion.amounts(previous) if previous else None)
    gap = check(expansion.network, answer.flow, answer.prices, convex=True).gap
    return TimedAnswer(expansion.plan(answer.flow, answer.prices), answer.effort, gap)


def _solve_on(
    network: Columns, mesh: Mesh, options: Options, convex: bool, previous: Plan | None
) -> TimedAnswer:
    if options.method in ("lp", "decomposed"):
        return solve_expansion(network, mesh, options, previous)
    if options.method == "direct":
        from phflow.methods.direct_over_time import solve_samples
    else:
        from phflow.methods.adjoint_over_time import solve_samples
    samples = Samples(network, mesh, scheme_for(network, options.scheme))
    try:
        return solve_samples(samples, options, convex, previous)
    except NoSolution as failure:
        if failure.status in ("limit", "unbounded") or not samples.enclosed:
            raise
    require_feasible_over_time(network, mesh)
    # Tight bounds may leave no polynomial that stays inside everywhere; the check measures by how much.
    return solve_samples(Samples(network, mesh, samples.scheme, enclosed=False), options, convex, previous)


def _judged(network: Columns, solved: Columns, answer: TimedAnswer) -> Attempt:
    """`solved` is the rewrite of `network` that the method worked on."""
    found = audit(network, answer.plan.within(network))
    risk = missed_chances(solved, answer.plan)
    return Attempt(
        answer.plan.mesh,
        found.cost,
        found.size,
        risk,
        found.excess,
        answer.effort,
        answer.gap,
        (answer.plan, found),
    )


def first_mesh(network: Columns, options: Options) -> Mesh:
    return mesh_for(network, options.step or network.duration / (options.elements or FIRST_ELEMENTS))


def solve_over_time(network: Columns, options: Options, convex: bool) -> Result:
    plain, inner = (
        without_piecewise(network),
        replace(options, tolerance=options.tolerance / 5, on_time_grid=True),
    )
    fixed = bool(options.step or options.elements)

    def solve_on(mesh: Mesh, previous: Attempt | None) -> Attempt:
        try:
            return _judged(
                network,
                plain,
                _solve_on(plain, mesh, inner, convex, previous.payload[0] if previous else None),
            )
        except NoSolution as failure:
            if failure.status == "unbounded":
                require_feasible_over_time(network, mesh)
                raise _unbounded(plain, mesh) from None
            if not options.deadline.passed:
                require_feasible_over_time(network, mesh)
            raise

    mesh = first_mesh(network, options)
    for retries in reversed(range(1 if fixed else 4)):
        try:
            first = solve_on(mesh, None)
            break
        except NoSolution as failure:
            if options.deadline.passed:
                raise SolverError("the time limit passed before any feasible flow was found") from None
            if not retries:
                require_feasible_over_time(network, mesh, scheme_for(network, options.scheme))
                raise SolverError(
                    f"{failure} on a grid of {len(mesh)} elements; try a finer grid or method 'lp'"
                ) from None
            mesh = mesh.split(2)

    def locate(coarse: Attempt, fine: Attempt) -> Array:
        return regret(plain, coarse.payload[0], fine.payload[0])

    return _concluded(network, options, convex, refine(solve_on, locate, first, options))


def _unbounded(network: Columns, mesh: Mesh) -> UnboundedError:
    expandable = not network.edges.is_pipe.any() and not network.edges.gain_function
    named = negative_cycle(Expansion(network, mesh).labelled()) if expandable else None
    return named or UnboundedError("the cost keeps falling as the flows grow without limit")


def _concluded(network: Columns, options: Options, convex: bool, refined: Refined) -> Result:
    plan, found = refined.last.payload
    return Result(
        **figures(refined, options, convex, found.place),
        _network=network,
        _checked=found,
        _plan=plan.within(network),
    )


def solve_timed_block(
    block: Block, network: Columns, options: Options, convex: bool, edits: list[str]
) -> Result:
    from phflow.methods.direct_over_time import solve_samples_model

    try:
        answer = solve_samples_model(block, block._phflow, options)
    except NoSolution as failure:
        if failure.status == "infeasible":
            require_feasible_over_time(network, block._phflow.axis.mesh)
        raise_for(
            failure, f"the model as edited ({', '.join(edits[:5])})" if edits else "the model on its grid"
        )
    last = _judged(network, network, answer)
    if last.violation > 1e-2 and block._phflow.changed_equations():
        raise InputError(
            f"with the edit of {listing(edits)} the answer is no flow of the network: {last.payload[1].place}"
        )
    return _concluded(network, options, convex, Refined.not_at_all(last))
