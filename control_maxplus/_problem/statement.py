"""All the data of a design call, from which the `Problem` of any run of steps is made."""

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
from .varying import MAX_VARYING_STEPS, Series, Varying, common_period, refuse_bare_function, vector_series

_VECTORS = ("reference", "input_reference", "drift")
_MAX_GAMMA = 1e150  # its square must be a float


@dataclass(eq=False)
class Statement:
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

    def add(self, linearize: Linearizer, discount: Any = 1, **keywords: Any) -> None:
        """Take in the keywords that both design calls share."""
        if type(discount) is not int or discount != 1:
            self.discount = arguments.number(discount, "discount")
            if not 0 < self.discount <= 1:
                raise ArgumentError(
                    f"discount must be above 0 and at most 1, not {self.discount:g}; 1 is none"
                )
        for name, value in keywords.items():
            if value is None:
                continue
            reader = LimitReader(self.n, 0 if self.sums is None else len(self.sums), self.m, linearize)
            if name in _VECTORS:
                self.data[name] = vector_series(value, name, self.m if name == "input_reference" else self.n)
            elif name == "constraints":
                self.data[name] = Series.of(value, name, reader)
            elif name == "terminal_constraints":
                self.final = reader.terminal(value)
            else:
                self.bounds.append(reader.bounds(value, name, self._first_reference(name)))

    def _first_reference(self, limits: str) -> Array | None:
        """Return, as a row, the reference at step 0 of the signals that these limits are on."""
        series = self.data.get("input_reference" if limits == "input_limits" else "reference")
        if series is None:
            return None
        first = np.asarray(series.take(0, 1))
        integrators = 0 if self.sums is None or limits == "input_limits" else len(self.sums)
        return first if first.shape[1] == 2 else np.pad(first, [(0, 0), (0, integrators)])

    def keywords(self) -> list[str]:
        """What the call had beyond a constant regulator, for a repr."""
        names = [name for name in (*_VECTORS, "constraints") if name in self.data]
        names += [rows.names[0] for rows in self.bounds if rows.names]
        names += ["terminal_constraints"] * (not self.final.everywhere) + [f"discount {self.discount:g}"] * (
            self.discount != 1
        )
        varying = [one.name for one in self.series if not one.constant and one.name not in names]
        return names + [f"varying {name}" for name in varying]

    def problem(self, horizon: float, start: int = 0) -> Problem:
        """The problem of `horizon` steps from this one."""
        series = self.series
        if not series and not self.bounds:
            return self._regulation(self.data, self.signals, 1)
        for one in series:
            one.require(horizon)
        count = self._distinct_steps(horizon)
        data = {name: _stacked(one, start, count) for name, one in self.data.items() if name in _STACKED}
        signals = self.signals
        if "sys" in self.data:
            A, B, each = zip(*self.data["sys"].take(start, count), strict=True)
            data["A"], data["B"] = np.array(A), np.array(B)
            if signals is not None:
                signals = replace(
                    signals, C=np.array([one.C for one in each]), D=np.array([one.D for one in each])
                )
        problem = self._regulation(data, signals, count)
        problem.limits = self._limits(problem, start, count)
        return self._tracking(problem, data, start)

    def _distinct_steps(self, horizon: float) -> int:
        count = max(1, min(self.period, horizon))
        limit = min(MAX_VARYING_STEPS, arguments.MAX_NUMBERS // (self.n + self.m + 1) ** 2)
        if count > max(limit, 1):
            raise ArgumentError(
                f"the data differ over {count:,} steps, and the limit for this plant is {limit:,}; shorten the "
                "horizon, or give periodic data a short common period"
            )
        return int(count)

    def _regulation(self, data: dict[str, Any], signals: Signals | None, period: int) -> Problem:
        A, B, extra, sign = data["A"], data["B"], 0, self.convention.sign
        if self.sums is not None:
            n, extra = self.n, len(self.sums)
            A = np.zeros((*A.shape[:-2], n + extra, n + extra))
            A[..., :n, :n], A[..., n:, :] = data["A"], np.hstack([self.sums, np.eye(extra)])
            B = np.insert(B, [n] * extra, 0, axis=-2)
        Phi, N = sign * data["Q"], sign * data["N"]
        return Problem(A, B, Phi, N, data["R"], self.convention, signals, extra, self.discount, period=period)

    def _limits(self, problem: Problem, start: int, count: int) -> Limits | None:
        series, width = self.data.get("constraints"), problem.n + problem.m
        if series is None:
            steps = [LimitRows.joined(self.bounds, width)]
        else:
            steps = [
                LimitRows.joined([*self.bounds, rows], width)
                for rows in self._through_end(series, start, count)
            ]
        return Limits.of(steps, problem.n, problem.m)

    def _through_end(self, series: Series, start: int, count: int) -> Any:
        """Values of which step k has the entry k % len, up to and including the final step."""
        if series.constant or count == self.period:
            return series.take(start, 1 if series.constant else count)
        return series.with_end(start, count)

    def _tracking(self, problem: Problem, data: dict[str, Any], start: int) -> Problem:
        """Measure states and inputs from their references. The integrators then sum C (x - reference)."""
        if not any(name in self.data for name in _VECTORS):
            return problem
        pad = [(0, 0), (0, problem.integrators)]
        now = after = np.zeros((1, self.n))
        if "reference" in self.data:
            table = np.array(self._through_end(self.data["reference"], start, problem.period))
            steps = np.arange(problem.period if len(table) > 1 else 1)
            now, after = table[steps], table[(steps + 1) % len(table)]
            problem.reference = np.pad(table, pad)
        held = np.atleast_2d(data.get("input_reference", np.zeros(self.m)))
        if "input_reference" in data:
            problem.input_reference = held
        stated_drift = data.get("drift", 0 * now)
        problem.drift = np.atleast_2d(stated_drift)
        if self.sums is not None:
            on_plant, references = np.broadcast_arrays(problem.drift, now)
            problem.drift = np.hstack([on_plant, -references @ self.sums.T])
        drift = np.pad(reference_defect(data["A"], data["B"], now, held, stated_drift, after), pad)
        if not drift.any():
            return problem
        return problem.with_drift(drift[0] if (drift == drift[0]).all() else drift)


_STACKED = ("A", "B", "Q", "R", "N", "input_reference", "drift")


def _stacked(datum: Any, start: int, count: int) -> Array:
    if not isinstance(datum, Series):
        return datum
    return datum.values[0] if datum.constant else np.asarray(datum.take(start, count))


def _datum(value: Any, name: str, read: Any, **size: Any) -> Any:
    if isinstance(value, Varying):
        return Series.of(value, name, partial(read, **size))
    refuse_bare_function(value, name)
    return read(value, name, **size)


def _first(value: Any, name: str, read: Any, **size: Any) -> Any:
    """The value at step 0, which sets the sizes of the others."""
    if not isinstance(value, Varying):
        return read(value, name, **size)
    function = value.values if callable(value.values) else value.values.__getitem__
    return Series(name, None, False, function, partial(read, **size)).take(0, 1)[0]


def _with_plant(sys: Any, convention: Convention) -> Statement:
    if isinstance(sys, Varying):
        first = _first(sys, "sys", plant.read_system)
        n, m = first[1].shape
        return Statement(
            convention, {"sys": Series.of(sys, "sys", plant.LikeTheFirst(first))}, n, m, first[2]
        )
    if isinstance(sys, tuple | list) and len(sys) == 2 and Varying in (type(sys[0]), type(sys[1])):
        n = len(_first(sys[0], "A", plant.state_matrix))
        m = _first(sys[1], "B", plant.input_matrix, n=n).shape[1]
        data = {
            "A": _datum(sys[0], "A", plant.state_matrix, n=n),
            "B": _datum(sys[1], "B", plant.input_matrix, n=n, m=m),
        }
        return Statement(convention, data, n, m, None)
    A, B, signals = plant.read_system(sys)
    return Statement(convention, {"A": A, "B": B}, len(A), B.shape[1], signals)


def payoff_statement(sys: Any, Phi: Any, gamma: Any) -> Statement:
    """The paper's problem."""
    stated = _with_plant(sys, PAYOFF)
    stated.data["Q"] = _datum(Phi, "Phi", arguments.weight, n=stated.n)
    gamma = arguments.positive_number(gamma, "gamma")
    if not 1 / _MAX_GAMMA < gamma < _MAX_GAMMA:
        raise ArgumentError(f"gamma = {gamma:g} cannot be squared in floating point; rescale the inputs")
    stated.data |= {"N": np.zeros((stated.n, stated.m)), "R": gamma**2 * np.eye(stated.m)}
    return stated


def cost_statement(args: tuple[Any, ...], N: Any, integral_action: Any) -> Statement:
    """dlqr's problem, from the positional arguments of either of its call forms."""
    if args and not plant.is_system(args[0]):
        args = (args[:2], *args[2:])
    if len(args) not in (3, 4) or (len(args) == 4 and N is not None):
        raise ArgumentError("expected the arguments (sys, Q, R[, N]) or (A, B, Q, R[, N])")
    stated = _with_plant(args[0], COST)
    n, m, data = stated.n, stated.m, stated.data
    if integral_action is not None:
        stated.sums = arguments.rows(integral_action, "integral_action", n)
        n += len(stated.sums)
    data["Q"] = _datum(args[1], "Q", arguments.weight, n=n)
    data["R"] = _datum(args[2], "R", arguments.weight, n=m)
    data["N"] = _datum(args[3] if len(args) == 4 else N, "N", plant.cross_weight, shape=(n, m))
    return stated


def constant_statement(sys: Any, Phi: Any, gamma: Any, caller: str) -> Statement:
    """The paper's problem, for a call that has no meaning on varying data."""
    stated = payoff_statement(sys, Phi, gamma)
    if stated.series:
        raise ArgumentError(f"{caller} needs constant sys and Phi; for Varying data use maxplus_regulator")
    return stated
