"""A 1 kg cart has two seconds to stop in either of two bays, at 1 m or at -2 m. dlqr knows only the origin."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

names = ["position", "velocity"]
cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0, states=names, outputs=names, inputs="force").sample(
    0.1
)


def two_bays(x):
    return 200 * np.minimum((x[0] - 1) ** 2, (x[0] + 2) ** 2) + 50 * x[1] ** 2


both = cm.compare(cart, np.eye(2), 1, x0=[-0.2, 0], horizon=20, terminal_cost=two_bays)
print(both)

reg = cm.maxplus_dlqr(cart, np.eye(2), 1, horizon=20, terminal_cost=two_bays)
law, (left, right) = plt.subplots(1, 2, figsize=(10.4, 4), layout="constrained")
cm.value_plot(reg, ax=left)
cm.policy_plot(reg, ax=right)  # the jump is where the other bay becomes the cheaper one

finish(parking=both.plot().figure, parking_law=law)
