"""The paper's second example: the convergence test in space 3."""

import numpy as np
from _figures import finish

import control_maxplus as cm

problem = ([[-0.2, 0.1], [-0.15, 0]], np.eye(2)), np.diag([0.6, 0.2]), np.sqrt(8)
step = cm.fundamental_solution(*problem, horizon=1, space=3)
print(step.convergence())
print("Theta in the limit:", cm.fundamental_solution(*problem, space=3).Theta.round(4), sep="\n")

finish(paper_2_convergence=cm.convergence_plot(step).figure)
