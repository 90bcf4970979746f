"""The hot loops, against the time to read and write their arrays once."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxfish as jf
from benchmarks.measure import row, timed
from benchmarks.problems import cube
from benchmarks.sampling import MODEL, run
from benchmarks.year_classes import KEY, landings
from jaxfish.control.chains.solvers.gauss_seidel import Blocks
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.evaluation import Limits
from jaxfish.control.hjb.iteration import iterate, started
from jaxfish.control.problems.inspection import prepared


def hot_loops():
    array = jnp.ones(2**24)
    copy = jax.jit(lambda x: jax.lax.fori_loop(0, 20, lambda _, x: 0.5 * x + 1, x))
    per_byte = timed(partial(copy, array)).seconds / (20 * 2 * array.nbytes)

    def against_streaming(case, function, count, size):
        each = timed(function).seconds / count
        return row(
            case,
            f"{1e9 * each:.3g} ns",
            f"streaming {size} bytes",
            f"{each / (size * per_byte):.3g}× as long",
        )

    model = jf.models.CapelinCodHerring()
    solution = jf.solve(model, cube(101))
    equation = Equation(prepared(model, 3)[0], jf.MarkovChain(), solution.grid)
    value, control, nodes = (
        solution.value.values,
        tuple(jnp.unstack(solution.policy.values, axis=-1)),
        101**3,
    )
    chain, blocks = equation.under(control, equation.noise())[1], Blocks(value.shape, ())
    packed = blocks.pack_chain(chain.scaled(1 / (0.05 + chain.leaving_rate()), jnp.float32))
    sweeps = jax.jit(partial(blocks.sweep, count=64, transposed=False))
    source = blocks.pack(value.astype(jnp.float32))
    yield against_streaming(
        "Gauss-Seidel sweep, a node", partial(sweeps, source, source, packed), 64 * nodes, 24
    )
    no_steps = Limits(tol=jnp.asarray(1e-6), max_steps=jnp.int32(0))
    improve = partial(iterate, equation, equation.noise(), started(value, control), no_steps, nodes)
    yield against_streaming("control step, a node", improve, nodes, 72)
    yield against_streaming(
        "sample path, a step", partial(run, jf.solve(MODEL), replicates=10_000), 5e7, 112
    )
    cells = sum(
        2 * len(s.ages) * len(s.lengths) for s in jf.ecosystem.barents_sea().species.values()
    )
    months = partial(jf.sweep, landings, jax.random.split(KEY, 100), batch_size=25)
    yield against_streaming("simulator, a month", months, 100 * 1200, 16 * cells)


GROUPS = (hot_loops,)
