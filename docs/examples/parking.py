"""A 1 kg cart, with at most 1 N, has three seconds to stop in either of two bays: at 1 m or at -2 m."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish, limit_lines
from scipy.optimize import minimize

import control_maxplus as cm

names = ["position", "velocity"]
cart = ct.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, dt=0.1, states=names, inputs="force")
two_bays = lambda x: 1e4 * (min((x[0] - 1) ** 2, (x[0] + 2) ** 2) + x[1] ** 2)
Q, time = np.diag([0, 1]), 0.1 * np.arange(31)
reg = cm.maxplus_dlqr(cart, Q, 1, horizon=30, terminal_cost=two_bays, input_limits=(-1, 1))


def run(law, x):
    """The cost, states and inputs of a feedback law."""
    states, inputs, cost = [np.array(x, float)], [], 0
    for k in range(30):
        x = states[-1]
        inputs.append(u := np.clip(law(x, k), -1, 1))
        cost += x @ Q @ x + u @ u
        states.append(cart.A @ x + cart.B @ u)
    return cost + two_bays(states[-1]), np.array(states).T, np.array(inputs)[:, 0]


def tuned_dlqr(x0, bay):
    """dlqr at its best: aimed at the bay, with its weights tuned for this very start."""

    def attempt(logs):
        K = ct.dlqr(cart, np.diag(np.exp(np.clip(logs, -12, 12))), 1)[0]
        return run(lambda x, k: -K @ (x - [bay, 0]), x0)

    tunings = [minimize(lambda logs: attempt(logs)[0], [w, w - 2], method="Nelder-Mead") for w in (2, 5)]
    return attempt(min(tunings, key=lambda tuning: tuning.fun).x)


figure, axes = plt.subplots(3, sharex=True, figsize=(7.5, 5.6), layout="constrained")
for color, x0 in {"C0": [0, 0], "C1": [0, -1.9]}.items():
    cost, states, inputs = ours = run(reg.policy, x0)
    theirs = tuned_dlqr(x0, round(states[0, -1]))
    print(f"From {x0}: maxplus_dlqr pays {cost:.1f}, and dlqr at its best {theirs[0]:.1f}.")
    assert np.isclose(cost, reg.value(x0)) and cost < theirs[0]
    for (_, x, u), style, name in [(ours, "-", "maxplus_dlqr"), (theirs, "--", "tuned dlqr")]:
        axes[0].plot(time, x[0], color + style, label=f"{name}, from {x0[1]} m/s")
        axes[1].plot(time, x[1], color + style)
        axes[2].stairs(u, time, baseline=None, color=color, linestyle=style, linewidth=1.5)
for bay in (1, -2):
    axes[0].axhspan(bay - 0.12, bay + 0.12, color="0.85")
    axes[0].text(0, bay, "bay", va="center")
limit_lines(axes[2], -1, 1)
for ax, label in zip(axes, ["position (m)", "velocity (m/s)", "force (N)"], strict=True):
    ax.set_ylabel(label)
axes[2].set_xlabel("time (s)")
figure.legend(loc="outside upper center", ncols=2, frameon=False)

law, (left, right) = plt.subplots(1, 2, figsize=(10.4, 4), layout="constrained")
cm.value_plot(reg, (-1.5, 1.5), points=51, ax=left)
cm.policy_plot(reg, (-1.5, 1.5), points=51, ax=right)  # it jumps where the other bay becomes the cheaper

finish(parking=figure, parking_law=law)
