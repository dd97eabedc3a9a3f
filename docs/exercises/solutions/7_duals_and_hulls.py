# %% [markdown]
# # 7. Duals and hulls in the three spaces
#
# The round trip gives the upper envelope of the basis functions that fit under φ. In space 1 those are
# lines, which leaves the convex hull: 0 between the wells. In space 3 they are spikes, and φ is unchanged.
#
# In space 2 they are parabolas of curvature −M. Since φ″ = 12x² − 4, φ comes back for M ≥ 4. For M = 2,
# φ + x² = x⁴ − x² + 1 has the convex hull ¾ on x² ≤ ½, so ¾ − x² comes back there.

# %%
import numpy as np

import control_maxplus as cm

well = lambda x: (x[0] ** 2 - 1) ** 2
hull, least_M = lambda x: np.maximum(x**2 - 1, 0) ** 2, 4
x = np.linspace(-1.5, 1.5, 7)[None]
round_trip = lambda *basis: cm.maxplus_dual(cm.maxplus_dual(well, *basis), *basis, inverse=True)(x)

for basis, expected in [
    ((1,), hull(x[0])),
    ((2, 2), np.where(x[0] ** 2 < 0.5, 0.75 - x[0] ** 2, well(x))),
    ((2, least_M + 1), well(x)),
    ((3,), well(x)),
]:
    back = round_trip(*basis)
    print(f"space and M {basis}:", back.round(4) + 0)
    assert np.allclose(back, expected, atol=1e-6)

# %% [markdown]
# The dual route sees the payoff only through its dual, so it solves the problem for the hull, and warns.
# The direct route needs no dual. From x = 0 it stays on the hump, and earns φ(0) = 1.

# %%
import warnings

capped = lambda x: np.minimum(well(x), 9 * abs(x[0]) + 1)
value = lambda method: cm.maxplus_regulator((0.5, 1), 1, 20, capped, 1, horizon=1, method=method).value(0)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    direct, dual = value("direct"), value("dual")
print(f"direct {direct:.4f}, dual {abs(dual):.4f}: {caught[0].message}")
assert np.isclose(direct, 1) and np.isclose(dual, 0, atol=1e-6)
