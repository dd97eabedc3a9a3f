"""A household earns for 40 years and is retired for 20. It discounts the future, and wants to end with no debt."""

from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

interest, discount, ideal, years = 1.03, 1 / 1.03, 60, 60  # money is in thousands
income = np.where(np.arange(years) < 40, 50, 15)

# assets+ = interest * assets - consumption + income, at a cost of (consumption - ideal)² a year.
problem = {"horizon": years, "discount": discount, "input_reference": ideal, "terminal_cost": 1e4}
reg = cm.maxplus_dlqr(interest, -1, 0, 1, drift=income[None], **problem)
plan = reg.trajectory(0)
assets, consumption = plan.states.ravel(), plan.inputs[:years]

# The second route: with discount * interest = 1, consumption is level, and has the present value of the income.
level = np.average(income, weights=discount ** np.arange(years))
print(f"It consumes {consumption[0]:.2f} a year, and has saved {assets[40]:.1f} when it retires.")
assert np.allclose(consumption, level, rtol=1e-4)

if find_spec("quantecon"):  # its plants are constant, so it checks the retirement, with 1 as a second state
    from quantecon import LQ

    A, B = [[interest, 15 - ideal], [0, 1]], [[-1], [0]]
    lq = LQ(1, np.zeros((2, 2)), A, B, beta=discount, T=20, Rf=np.diag([1e4, 0]))
    assert np.allclose(lq.compute_sequence([assets[40], 1])[0][0], assets[40:])
    print("QuantEcon agrees.")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 4.5), layout="constrained")
top.stairs(income, baseline=None, linestyle="--", linewidth=1.5, color="C1", label="income")
top.stairs(consumption, baseline=None, linewidth=1.5, color="C0", label="consumption")
top.set_ylabel("thousands a year")
top.legend()
bottom.plot(assets)
bottom.set(xlabel="year", ylabel="assets (thousands)")
finish(savings=figure)
