"""jaxrisk's separation as a chance constraint in CasADi and IPOPT.

It is for those who have a solver already. A unicycle passes a parked car.
`pip install casadi` to run it.
"""

from statistics import NormalDist

import casadi
import jax
import numpy as np

import jaxrisk

STEPS = 20
DT = 0.2
SPEED = 10.0
MOST_PROBABILITY = 1e-4

model = jaxrisk.build_model(
    jaxrisk.Vehicle(4.5, 1.8), jaxrisk.Vehicle(4.6, 1.9), shape="rectangles"
)
parked = jaxrisk.ObjectState.from_std(
    np.tile([22.0, -0.8, 0.0, 0.0], (1, STEPS, 1)), std=[0.4, 0.2, 0.03, 0.0]
)


def margins_of(poses):
    """From the poses, one after another, to the stds from a contact on the way to each."""
    return jaxrisk.separation(
        model, jaxrisk.EgoState(poses.reshape(STEPS, 3), SPEED), parked
    ).by_step[0, 0]


class Margins(casadi.Callback):
    """From poses [3 · STEPS] to margins [STEPS]."""

    function = staticmethod(jax.jit(margins_of))

    def __init__(self):
        super().__init__()
        self.jacobian_callback = Jacobian()  # CasADi keeps no reference to it
        self.construct("margins", {})

    def get_sparsity_in(self, _):
        return casadi.Sparsity.dense(3 * STEPS)

    def get_sparsity_out(self, _):
        return casadi.Sparsity.dense(STEPS)

    def eval(self, arguments):
        return [np.asarray(self.function(arguments[0].full()), float)]

    def has_jacobian(self):
        return True

    def get_jacobian(self, *_):
        return self.jacobian_callback


class Jacobian(casadi.Callback):
    """From the poses and the margins to the Jacobian."""

    function = staticmethod(jax.jit(jax.jacfwd(margins_of)))

    def __init__(self):
        super().__init__()
        self.construct("jac_margins", {})

    def get_n_in(self):
        return 2

    def get_sparsity_in(self, index):
        return casadi.Sparsity(STEPS, 1) if index else casadi.Sparsity.dense(3 * STEPS)

    def get_sparsity_out(self, _):
        return casadi.Sparsity.dense(STEPS, 3 * STEPS)

    def eval(self, arguments):
        return [np.asarray(self.function(arguments[0].full().ravel()), float)]


problem = casadi.Opti()
margins = Margins()
yaw_rate = problem.variable(STEPS)
heading = DT * casadi.cumsum(yaw_rate)
x, y = (DT * SPEED * casadi.cumsum(part(heading)) for part in (casadi.cos, casadi.sin))
poses = casadi.horzcat(x, y, heading).T
problem.minimize(casadi.sumsqr(y) + 30 * casadi.sumsqr(yaw_rate))
# P ≤ ε is margin ≥ Φ⁻¹(1 − ε). Each sweep gets half of ε, as the car may be hit at its front or at
# its rear. The straight first guess runs through the car, where P itself has no gradient.
problem.subject_to(margins(casadi.vec(poses)) >= NormalDist().inv_cdf(1 - MOST_PROBABILITY / 2))
# The margins are in float32, and have kinks, so the tolerance is loose.
settings = {"hessian_approximation": "limited-memory", "tol": 1e-2, "print_level": 0, "sb": "yes"}
settings |= {"acceptable_tol": 1.0, "acceptable_obj_change_tol": 1e-3, "acceptable_iter": 5}
problem.solver("ipopt", {"print_time": False}, settings)
path = problem.solve().value(poses).T

probability = float(
    jaxrisk.first_contact(model, jaxrisk.EgoState(path, SPEED), parked).total_probability()
)
print(
    f"swerves by {path[:, 1].max():.2f} m, at a probability of {probability:.1e} for the whole way"
)
assert 0.3 * MOST_PROBABILITY < probability < MOST_PROBABILITY
