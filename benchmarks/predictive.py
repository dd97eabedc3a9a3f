"""Long horizons under limits, and predictive loops with a moving reference, beside the fastest solvers that we know."""

import functools
from dataclasses import replace

import control as ct
import numpy as np
import peers
from public import PROBLEMS
from speed import COLUMNS, gap, line
from timing import best, closed_loop, duration, header, row

import control_maxplus as cm
from tests.support.plants import CART, springs

HORIZON = 30
STEPS = 60
# The plant, its input limit, its initial state, and the floors beside OSQP and DAQP.
LOOPS = {
    "the cart": (CART, 1, [3, 0], 3, 0.25),
    "six masses": (springs(12, 0.5, pushed=(0, 2, 4)), 0.5, [1, -1, 1, 1, -1, 1, *[0] * 6], 12, 0.5),
}


def long_horizon(name, problem):
    """Our time is from the call to the value. The peers are handed their matrices ready-made."""
    program = problem.program()
    truth = peers.piqp_job(*program, tolerance=1e-13)()
    ours = best(problem.value)
    for peer, job, floor in [
        ("Clarabel", peers.clarabel_job(*program), 1),
        ("PIQP", peers.piqp_job(*program), None),
    ]:
        errors = gap(problem.value(), truth), gap(job(), truth)
        line(f"{name}, {problem.horizon:,} steps", peer, ours, best(job), floor, *errors)


class Loop:
    """A receding loop whose reference is a sine, of which each step sees the next `HORIZON` samples."""

    def __init__(self, plant, limit, start):
        self.plant = plant
        self.limit = limit
        self.start = np.array(start, float)
        self.path = np.outer(np.eye(plant.nstates)[0], np.sin(np.arange(STEPS + HORIZON + 1) / 8))

    def design(self, **keywords):
        limits = (-self.limit, self.limit)
        return cm.maxplus_dlqr(
            self.plant, 1, 1, horizon=HORIZON, terminal_cost=1, input_limits=limits, **keywords
        )

    def with_preview(self, law):
        return lambda k, x: law(x, self.path[:, k : k + HORIZON + 1])

    def controller(self):
        system = self.design(reference=self.path).iosystem(receding=True)
        return lambda k, x: system.output(k * self.plant.dt, [], x)

    def policy(self):
        reg = self.design()
        return self.with_preview(lambda x, ahead: reg.policy(x, reference=ahead))

    def osqp(self, tolerance=1e-6):
        return self.with_preview(peers.osqp_law(self.plant, self.limit, HORIZON, tolerance))

    def daqp(self):
        return self.with_preview(peers.daqp_law(self.plant, self.limit, HORIZON))

    def run(self, law):
        """Return the inputs, and the seconds that each step took."""
        return closed_loop(self.plant, self.start, law, STEPS)

    def simulation(self, system):
        """Return the job of simulating the loop as python-control's users do."""
        loop = ct.interconnect([self.plant, system], inplist=[], outlist=self.plant.output_labels)
        return lambda: ct.input_output_response(loop, self.plant.dt * np.arange(STEPS), 0, self.start).outputs


def moving_reference(name, plant, limit, start, osqp_floor, daqp_floor):
    loop = Loop(plant, limit, start)
    truth = loop.run(loop.osqp(1e-11))[0]
    for job, ours, peer, theirs, floor in [
        ("the controller", loop.controller(), "OSQP", loop.osqp(), osqp_floor),
        ("`policy(x, reference=)`", loop.policy(), "DAQP", loop.daqp(), daqp_floor),
    ]:
        errors = [gap(loop.run(law)[0], truth) for law in (ours, theirs)]
        seconds = [best(lambda law=law: loop.run(law)) / STEPS for law in (ours, theirs)]
        line(f"a step of {job}, {name}", peer, *seconds, floor, *errors)

    # `interconnect` repeats its calls until the outputs stop changing, so a warm-started solver must remember its answers.
    law = loop.osqp()
    remembered = functools.lru_cache(4)(lambda k, x: law(k, np.array(x)))
    output = lambda t, _, x, params: remembered(round(t / plant.dt), tuple(x))
    by_osqp = ct.nlsys(None, output, inputs=plant.output_labels, outputs=plant.input_labels, dt=plant.dt)
    jobs = [loop.simulation(system) for system in (loop.design(reference=loop.path).iosystem(True), by_osqp)]
    line(
        f"a step of `input_output_response`, {name}",
        "OSQP",
        *(best(job) / STEPS for job in jobs),
        None,
        "-",
        "-",
    )


def step_times(name, plant, limit, start):
    """Each step counts with its best time in 20 runs. The first step of a new controller includes all its set-up."""
    loop = Loop(plant, limit, start)
    for label, build in {"ours": loop.controller, "OSQP": loop.osqp, "DAQP": loop.daqp}.items():
        law = build()
        seconds = np.min([loop.run(law)[1] for _ in range(20)], axis=0)
        first = best(lambda build=build: build()(0, loop.start), 0.3)
        row(name, label, *map(duration, (np.median(seconds), seconds.max(), first)))


def report():
    header(*COLUMNS)
    for name, problem in PROBLEMS.items():
        long_horizon(name, problem)
    long_horizon("quadcopter", replace(PROBLEMS["quadcopter"], horizon=3000))
    header(*COLUMNS)
    for name, data in LOOPS.items():
        moving_reference(name, *data)
    header("plant", "controller", "median step", "slowest step", "set-up and first step")
    for name, data in LOOPS.items():
        step_times(name, *data[:3])
