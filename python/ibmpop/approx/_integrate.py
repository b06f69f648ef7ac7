"""SciPy's integrators, driven across the breaks of the rates and switched as an equation turns stiff."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibmpop._errors import LimitError
from ibmpop.approx._problem import Array, scipy

# The relative tolerances. Radau estimates its error at a lower order than it has, so it needs less.
_RELATIVE = {"DOP853": 1e-10, "BDF": 1e-10, "Radau": 1e-8}
# After this many steps, the method, the tolerance and the origin of time are chosen afresh.
_LEG = 50
# The path is stuck if this many steps cover next to nothing, and little more than those before them did.
_WINDOW = 5000


@dataclass
class Equation:
    """`dy/dt = slope(t, y)`."""

    slope: Callable[[float, Array], Array]
    # Dense or sparse; it need not be exact.
    jacobian: Callable[[float, Array], Any]
    # A bound on the size of the Jacobian's eigenvalues.
    speed: Callable[[float, Array], float]
    # Raises if a point of the path is invalid; `slope` must take any point.
    check: Callable[[float, Array], None]
    # The absolute error allowed near a point, given the relative error that the method and rounding allow,
    # and whether the steps are implicit.
    tolerance: Callable[[Array, float, bool], Array | float]
    # How many explicit steps cost as much as solving it all implicitly.
    patience: float = 200
    # A linear equation suits BDF, whose factorizations are real and so cheaper than Radau's.
    linear: bool = False
    # How many of the unknowns, from the first, are counts that may grow again from next to nothing.
    counts: int = 0
    # The slope for implicit steps, if it needs more care.
    stiff_slope: Callable[[float, Array], Array] | None = None


def speed_of(matrix: Array) -> float:
    """A bound on the size of the eigenvalues of a dense matrix."""
    if len(matrix) <= 50 and np.isfinite(matrix).all():
        return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))
    sizes = np.abs(matrix)
    return float(min(sizes.sum(axis=0).max(initial=0), sizes.sum(axis=1).max(initial=0)))


class Path:
    """A solution that is carried forward: by DOP853 while that is cheaper, and otherwise implicitly."""

    def __init__(self, equation: Equation, time: float, state: Array) -> None:
        self.equation, self.time, self.state = equation, time, state
        self.steps, self.stiff = 0, False
        # The last step, in time and in units of the equation's shortest time scale.
        self._step = self._reach = 0.0
        # How many explicit legs in a row have crawled.
        self._crawls = 0
        self._window = (0, time, math.inf)
        equation.check(time, state)

    def follow(self, times: Sequence[float], breaks: Sequence[float] = ()) -> Iterator[Array]:
        """Yield the state at each of `times`, which increase. No step crosses one of `breaks`."""
        start, done = self.time, 0
        while done < len(times):
            if times[done] <= self.time or not len(self.state):
                yield self.state
                done += 1
                continue
            place = bisect.bisect_right(breaks, self.time)
            origin = self.time
            for solver in self.leg(breaks[place] if place < len(breaks) else times[-1], times[-1]):
                passed = bisect.bisect_left(times, self.time, done)
                if passed > done:
                    between = solver.dense_output()
                    yield from (between(time - origin) for time in times[done:passed])
                    done = passed
                while done < len(times) and times[done] == self.time:
                    yield self.state
                    done += 1
            self._refuse_stall(times[-1] - start)

    def leg(self, end: float, horizon: float) -> Iterator[Any]:
        """Take some steps toward `end`, and yield the solver after each. Its time counts from the leg's start."""
        equation, origin = self.equation, self.time
        # The rates at a break belong to what follows it.
        last = math.nextafter(end, -math.inf)

        def local(function: Callable[[float, Array], Any]) -> Callable[[float, Array], Any]:
            return lambda time, state: function(min(origin + time, last), np.ascontiguousarray(state))

        method = "DOP853" if not self.stiff else "BDF" if equation.linear else "Radau"
        # A count that an error has taken below 0 would stay there for ever.
        self.state = np.concatenate([np.abs(self.state[: equation.counts]), self.state[equation.counts :]])
        # A crawl chases rounding errors: those of tiny values, or those that a threshold magnifies.
        ease = 1 if self.stiff else 1e3**self._crawls
        relative = max(min(_RELATIVE[method] * ease, 1e-5), 1e-14 * self._reach)
        atol = np.maximum(equation.tolerance(self.state, relative, self.stiff), 1e-20 * ease if ease > 1 else 0)
        options = {"rtol": _RELATIVE[method], "atol": atol, "first_step": min(self._step, end - origin) or None}
        implicit = {"jac": local(equation.jacobian)} if self.stiff else {}
        slope = local(equation.stiff_slope if self.stiff and equation.stiff_slope else equation.slope)
        with np.errstate(all="ignore"):
            solver = getattr(scipy("integrate"), method)(slope, 0, self.state, end - origin, **options, **implicit)
        # By default Newton's method must come within a few roundings of the state, which a stiff slope never allows.
        solver.newton_tol = 0.01
        check, sizes = local(equation.check), [self._step]
        while solver.status == "running" and (method == "BDF" or len(sizes) <= _LEG):
            with np.errstate(all="ignore"):
                solver.step()
            self.steps += 1
            if solver.status == "failed":
                # The step fell below the spacing of the floats, which is finer from a new origin.
                if len(sizes) == 1:
                    raise self._stuck()
                break
            check(solver.t, solver.y)
            self.time, self.state = end if solver.status == "finished" else min(origin + solver.t, end), solver.y
            sizes.append(solver.step_size)
            yield solver
        self._step = max(sizes[-2:])
        slow = len(sizes) > _LEG and self._step < min(1.5 * sizes[0], 1e-6 * (horizon - self.time))
        self._crawls = min(self._crawls + 1, 3) if slow and not self.stiff else 0
        self._reach = self._step * local(equation.speed)(self.time - origin, self.state)
        if self.stiff:
            self.stiff = self._reach > 0.2
        else:
            # An explicit step stays stable up to about 5 time scales, and is bound by them from about 2.
            longest = self._step * max(1, 5 / max(self._reach, 2))
            self.stiff = self._reach > 2 and horizon - self.time > equation.patience * longest

    def _refuse_stall(self, span: float) -> None:
        steps, time, before = self._window
        if self.steps - steps >= _WINDOW:
            covered = self.time - time
            if steps and covered <= min(1e-5 * span, 1.5 * before):
                raise self._stuck()
            self._window = (self.steps, self.time, covered)

    def _stuck(self) -> LimitError:
        return LimitError(
            f"the equations no longer advance at time {self.time:.10g}: the population explodes, or is caught at a "
            "jump of a rate; in place of a step curve or floor of a count, use linear or a comparison"
        )
