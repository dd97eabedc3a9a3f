"""The checked arguments of a design call, from which the `Problem` of any run of steps is made.

A `Statement` holds the data as the user stated them, for the plant x[k+1] = A x[k] + B u[k] + drift.
`Statement.problem` turns them into what the solvers take, in four stages:

1. Data that vary are stacked, with the step on the first axis.
2. Integral action appends the states z[k+1] = z[k] + C (x[k] - reference[k]).
3. All bounds and constraints become rows on [x; u].
4. States and inputs are measured from their references. The deviations then have the drift
   A reference[k] + B input_reference[k] + drift - reference[k+1].
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from . import arguments, plant
from .limits import LimitReader, LimitRows, Limits, Linearizer
from .problem import COST, PAYOFF, Convention, Problem, Signals, reference_defect
from .region import Region
from .varying import (
    MAX_VARYING_STEPS,
    Series,
    Varying,
    common_period,
    refuse_bare_function,
    value_at_start,
    vector_series,
)

_VECTORS = ("reference", "input_reference", "drift")
# The reference and the constraints are not stacked with these, because they have a value at the final step too.
_STACKED = ("A", "B", "Q", "R", "N", "input_reference", "drift")
_MAX_GAMMA = 1e150  # gamma**2 and its reciprocal must both be within the range of floats


@dataclass(eq=False)
class Statement:
    """The data of one design call, for any horizon. The key "Q" of `data` holds Phi in a payoff problem."""

    convention: Convention
    data: dict[str, Any]  # by the argument's name: a constant matrix, or a `Series`
    n: int  # of the plant alone
    m: int
    signals: Signals | None
    sums: Array | None = None  # the C of integral action
    discount: float = 1.0
    bounds: list[LimitRows] = field(default_factory=list)
    final: Region = Region()  # from terminal_constraints

    @property
    def series(self) -> list[Series]:
        return [one for one in self.data.values() if isinstance(one, Series)]

    @property
    def period(self) -> float:
        return common_period(self.series)

    @property
    def integrators(self) -> int:
        return 0 if self.sums is None else len(self.sums)

    def add(self, linearize: Linearizer, discount: Any = 1, **keywords: Any) -> None:
        """Check and store the keywords that both design calls share.

        These are the references, the drift, the limits and the constraints. Any that is None is skipped.
        `linearize` finds the matrix of a constraint that is given as a function.
        """
        is_default = type(discount) is int and discount == 1
        if not is_default:
            self.discount = _checked_discount(discount)
        for name, value in keywords.items():
            if value is None:
                continue
            if name in _VECTORS:
                size = self.m if name == "input_reference" else self.n
                self.data[name] = vector_series(value, name, size)
                continue
            reader = LimitReader(self.n, self.integrators, self.m, linearize)
            if name == "constraints":
                self.data[name] = Series.of(value, name, reader)
            elif name == "terminal_constraints":
                self.final = reader.terminal(value)
            else:
                self.bounds.append(reader.bounds(value, name, self._first_reference(name)))

    def _first_reference(self, limits: str) -> Array | None:
        """Return, as a row, the reference at step 0 of the signals that these limits are on.

        It serves only `warn_of_scipy_layout`, which looks at limits on exactly two signals.
        """
        on_inputs = limits == "input_limits"
        series = self.data.get("input_reference" if on_inputs else "reference")
        if series is None:
            return None
        first = np.asarray(series.take(0, 1))
        if on_inputs or first.shape[1] == 2:
            return first
        return np.pad(first, [(0, 0), (0, self.integrators)])

    def keywords(self) -> list[str]:
        """List what the call had beyond a constant regulator, for a repr."""
        names = [name for name in (*_VECTORS, "constraints") if name in self.data]
        names += [rows.names[0] for rows in self.bounds if rows.names]
        if not self.final.everywhere:
            names.append("terminal_constraints")
        if self.discount != 1:
            names.append(f"discount {self.discount:g}")
        varying = [one.name for one in self.series if not one.constant and one.name not in names]
        return names + [f"varying {name}" for name in varying]

    def problem(self, horizon: float, start: int = 0) -> Problem:
        """Return the problem of `horizon` steps whose first step is `start`.

        Periodic data are stacked over one common period, and other varying data over the whole horizon.
        """
        all_series = self.series
        if not all_series and not self.bounds:
            return self._regulation(self.data, self.signals, 1)
        for series in all_series:
            series.require(horizon)
        count = self._distinct_steps(horizon)
        data = {name: _stacked(datum, start, count) for name, datum in self.data.items() if name in _STACKED}
        signals = self.signals
        if "sys" in self.data:
            A, B, signals_by_step = zip(*self.data["sys"].take(start, count), strict=True)
            data["A"] = np.array(A)
            data["B"] = np.array(B)
            if signals is not None:
                C = np.array([step.C for step in signals_by_step])
                D = np.array([step.D for step in signals_by_step])
                signals = replace(signals, C=C, D=D)
        problem = self._regulation(data, signals, count)
        problem.limits = self._limits(problem, start, count)
        return self._tracking(problem, data, start)

    def _distinct_steps(self, horizon: float) -> int:
        """Return the number of steps whose data must be held, and check that they fit in memory."""
        count = max(1, min(self.period, horizon))
        numbers_per_step = (self.n + self.m + 1) ** 2  # a quadratic form in [x; u; 1]
        limit = min(MAX_VARYING_STEPS, arguments.MAX_NUMBERS // numbers_per_step)
        if count > max(limit, 1):
            raise ArgumentError(
                f"the data differ over {count:,} steps, and the limit for this plant is {limit:,}; shorten the "
                "horizon, or give periodic data a short common period"
            )
        return int(count)

    def _regulation(self, data: dict[str, Any], signals: Signals | None, period: int) -> Problem:
        """Return the problem without limits or references, as a maximisation.

        With integral action the plant becomes [[A, 0], [C, I]] and [[B], [0]].
        """
        A = data["A"]
        B = data["B"]
        integrators = 0
        if self.sums is not None:
            n = self.n
            integrators = len(self.sums)
            A = np.zeros((*A.shape[:-2], n + integrators, n + integrators))
            A[..., :n, :n] = data["A"]
            A[..., n:, :] = np.hstack([self.sums, np.eye(integrators)])
            B = np.insert(B, [n] * integrators, 0, axis=-2)
        Phi = self.convention.sign * data["Q"]
        N = self.convention.sign * data["N"]
        return Problem(
            A, B, Phi, N, data["R"], self.convention, signals, integrators, self.discount, period=period
        )

    def _limits(self, problem: Problem, start: int, count: int) -> Limits | None:
        """Join the constant bounds to the constraints of each step."""
        constraints = self.data.get("constraints")
        width = problem.n + problem.m
        if constraints is None:
            steps = [LimitRows.joined(self.bounds, width)]
        else:
            rows_by_step = self._through_end(constraints, start, count)
            steps = [LimitRows.joined([*self.bounds, rows], width) for rows in rows_by_step]
        return Limits.of(steps, problem.n, problem.m)

    def _through_end(self, series: Series, start: int, count: int) -> Any:
        """Return values of which step k has the entry k % len, up to and including the final step."""
        if series.constant:
            return series.take(start, 1)
        if count == self.period:
            return series.take(start, count)
        return series.with_end(start, count)

    def _tracking(self, problem: Problem, data: dict[str, Any], start: int) -> Problem:
        """Return the problem in deviations from the references: stage 4 of the module's docstring.

        Each vector here is a table with one row for each step, or a single row for all steps. The references
        and the stated drift are also stored on `problem`, so that true states and inputs can be recovered.
        """
        if not any(name in self.data for name in _VECTORS):
            return problem
        integrator_columns = [(0, 0), (0, problem.integrators)]

        reference = next_reference = np.zeros((1, self.n))
        if "reference" in self.data:
            table = np.array(self._through_end(self.data["reference"], start, problem.period))
            steps = np.arange(problem.period if len(table) > 1 else 1)
            reference = table[steps]
            next_reference = table[(steps + 1) % len(table)]
            problem.reference = np.pad(table, integrator_columns)

        input_reference = np.atleast_2d(data.get("input_reference", np.zeros(self.m)))
        if "input_reference" in data:
            problem.input_reference = input_reference

        stated_drift = data.get("drift", 0 * reference)
        problem.drift = np.atleast_2d(stated_drift)
        if self.sums is not None:
            # In true states the integrators have the drift -C reference. In deviations they have none.
            plant_drift, references = np.broadcast_arrays(problem.drift, reference)
            problem.drift = np.hstack([plant_drift, -references @ self.sums.T])

        defect = reference_defect(
            data["A"], data["B"], reference, input_reference, stated_drift, next_reference
        )
        drift = np.pad(defect, integrator_columns)
        if not drift.any():
            return problem
        is_constant = (drift == drift[0]).all()
        return problem.with_drift(drift[0] if is_constant else drift)


def _checked_discount(value: Any) -> float:
    discount = arguments.number(value, "discount")
    if not 0 < discount <= 1:
        raise ArgumentError(f"discount must be above 0 and at most 1, not {discount:g}; 1 is none")
    return discount


def _stacked(datum: Any, start: int, count: int) -> Array:
    """Return a constant as it is, and anything else as a stack of `count` steps."""
    if not isinstance(datum, Series):
        return datum
    if datum.constant:
        return datum.values[0]
    return np.asarray(datum.take(start, count))


def _datum(value: Any, name: str, read: Any, **size: Any) -> Any:
    """Check an argument with `read(value, name, **size)`. Return an array, or a `Series` if it varies."""
    if isinstance(value, Varying):
        return Series.of(value, name, partial(read, **size))
    refuse_bare_function(value, name)
    return read(value, name, **size)


def _first(value: Any, name: str, read: Any, **size: Any) -> Any:
    """Return the checked value at step 0, which sets the sizes of the others."""
    if isinstance(value, Varying):
        return value_at_start(value, name, partial(read, **size))
    return read(value, name, **size)


def _with_plant(sys: Any, convention: Convention) -> Statement:
    """Start a statement from a varying system, a pair in which A or B varies, or a constant plant."""
    if isinstance(sys, Varying):
        first = _first(sys, "sys", plant.read_system)
        _, B, signals = first
        n, m = B.shape
        systems = Series.of(sys, "sys", plant.LikeTheFirst(first))
        return Statement(convention, {"sys": systems}, n, m, signals)
    if isinstance(sys, tuple | list) and len(sys) == 2 and Varying in (type(sys[0]), type(sys[1])):
        n = len(_first(sys[0], "A", plant.state_matrix))
        m = _first(sys[1], "B", plant.input_matrix, n=n).shape[1]
        A = _datum(sys[0], "A", plant.state_matrix, n=n)
        B = _datum(sys[1], "B", plant.input_matrix, n=n, m=m)
        return Statement(convention, {"A": A, "B": B}, n, m, None)
    A, B, signals = plant.read_system(sys)
    return Statement(convention, {"A": A, "B": B}, len(A), B.shape[1], signals)


def payoff_statement(sys: Any, Phi: Any, gamma: Any) -> Statement:
    """State the problem of maximising the sum of x'Phi x / 2 - gamma**2 |w|**2 / 2."""
    stated = _with_plant(sys, PAYOFF)
    stated.data["Q"] = _datum(Phi, "Phi", arguments.weight, n=stated.n)
    gamma = arguments.positive_number(gamma, "gamma")
    if not 1 / _MAX_GAMMA < gamma < _MAX_GAMMA:
        raise ArgumentError(f"gamma = {gamma:g} cannot be squared in floating point; rescale the inputs")
    stated.data |= {"N": np.zeros((stated.n, stated.m)), "R": gamma**2 * np.eye(stated.m)}
    return stated


def cost_statement(args: tuple[Any, ...], N: Any, integral_action: Any) -> Statement:
    """State the problem of minimising the sum of x'Q x + 2 x'N u + u'R u.

    As for `control.dlqr`, `args` is (sys, Q, R[, N]) or (A, B, Q, R[, N]). With integral action, Q and N
    weigh the integrators too.
    """
    if args and not plant.is_system(args[0]):
        args = (args[:2], *args[2:])
    if len(args) == 4 and N is None:
        N = args[3]
    elif len(args) != 3:
        raise ArgumentError("expected the arguments (sys, Q, R[, N]) or (A, B, Q, R[, N])")
    stated = _with_plant(args[0], COST)
    n = stated.n
    m = stated.m
    if integral_action is not None:
        stated.sums = arguments.rows(integral_action, "integral_action", n)
        n += len(stated.sums)
    stated.data["Q"] = _datum(args[1], "Q", arguments.weight, n=n)
    stated.data["R"] = _datum(args[2], "R", arguments.weight, n=m)
    stated.data["N"] = _datum(N, "N", plant.cross_weight, shape=(n, m))
    return stated


def constant_statement(sys: Any, Phi: Any, gamma: Any, caller: str) -> Statement:
    """Return `payoff_statement`, for a function named `caller` that has no meaning on varying data."""
    stated = payoff_statement(sys, Phi, gamma)
    if stated.series:
        raise ArgumentError(f"{caller} needs constant sys and Phi; for Varying data use maxplus_regulator")
    return stated
