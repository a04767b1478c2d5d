"""jaxrisk's margin as a chance constraint in CasADi and IPOPT, for those who have a solver already.

A unicycle passes a parked car. `pip install casadi` to run it.
"""

from statistics import NormalDist

import casadi
import jax
import numpy as np

import jaxrisk

STEPS, DT, SPEED, MOST_PROBABILITY = 20, 0.2, 10.0, 1e-4

model = jaxrisk.build_model(jaxrisk.Vehicle(4.5, 1.8), jaxrisk.Vehicle(4.6, 1.9), shape="rectangles")
parked = jaxrisk.ObjectState.from_std([22.0, -0.8, 0.0, 0.0], std=[0.4, 0.2, 0.03, 0.0])


@jax.jit
@jax.vmap
@jax.value_and_grad
def margin_and_gradient(pose):
    return model.margin(jaxrisk.EgoState(pose, SPEED), parked)


class Margins(casadi.Callback):
    """From poses [3, STEPS] to margins [STEPS]."""

    def __init__(self):
        super().__init__()
        self.jacobian_callback = Jacobian()  # CasADi keeps no reference to it
        self.construct("margins", {})

    def get_sparsity_in(self, _):
        return casadi.Sparsity.dense(3, STEPS)

    def get_sparsity_out(self, _):
        return casadi.Sparsity.dense(STEPS)

    def eval(self, arguments):
        return [np.asarray(margin_and_gradient(arguments[0].full().T)[0], float)]

    def has_jacobian(self):
        return True

    def get_jacobian(self, *_):
        return self.jacobian_callback


class Jacobian(casadi.Callback):
    """From the poses and the margins to the Jacobian. Each margin depends only on its own step's pose."""

    def __init__(self):
        super().__init__()
        self.pattern = casadi.diagcat(*STEPS * [casadi.Sparsity.dense(1, 3)])
        self.construct("jac_margins", {})

    def get_n_in(self):
        return 2

    def get_sparsity_in(self, index):
        return casadi.Sparsity(STEPS, 1) if index else casadi.Sparsity.dense(3, STEPS)

    def get_sparsity_out(self, _):
        return self.pattern

    def eval(self, arguments):
        return [casadi.DM(self.pattern, np.asarray(margin_and_gradient(arguments[0].full().T)[1], float).ravel())]


problem, margins = casadi.Opti(), Margins()
yaw_rate = problem.variable(STEPS)
heading = DT * casadi.cumsum(yaw_rate)
x, y = (DT * SPEED * casadi.cumsum(part(heading)) for part in (casadi.cos, casadi.sin))
poses = casadi.horzcat(x, y, heading).T
problem.minimize(casadi.sumsqr(y) + 30 * casadi.sumsqr(yaw_rate))
# P ≤ ε is margin ≥ Φ⁻¹(1 − ε). The straight first guess runs through the car, where P itself has no gradient.
problem.subject_to(margins(poses) >= NormalDist().inv_cdf(1 - MOST_PROBABILITY))
# The margin is in float32, so the tolerance is loose.
settings = {"hessian_approximation": "limited-memory", "tol": 1e-2, "print_level": 0, "sb": "yes"}
problem.solver("ipopt", {"print_time": False}, settings)
path = problem.solve().value(poses).T

peak = float(model.probability(jaxrisk.EgoState(path, SPEED), parked).max())
print(f"swerves by {path[:, 1].max():.2f} m, at a peak probability of {peak:.2e} for one step")
assert 0.9 * MOST_PROBABILITY < peak < 1.1 * MOST_PROBABILITY
