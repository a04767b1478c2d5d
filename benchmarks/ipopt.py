"""One replan within bounds, against the same in CasADi and IPOPT with the baseline estimator."""

import functools

import casadi
import numpy as np

import jaxrisk
import planners
from benchmarks import baseline
from benchmarks.replan import LEFT, RIGHT, SPEED, TRAFFIC
from benchmarks.timing import ratio_header, ratio_row, side_by_side
from planners._simulation.actors import straight_on

# Broad enough for the baseline's grid to be right, so that both solve the same problem.
STD = np.array([1.2, 0.8, 0.3, 1.0])
# IPOPT pays a stiff penalty beyond the share of the bounds that the planner aims at, and the
# planner's own near the road's edges.
AIMED_USAGE = 0.85
EXCESS_WEIGHT = 300.0
EDGE_MARGIN = 0.15
EDGE_WEIGHT = 2e4


class Task:
    """Three straight lanes, with four cars whose starts are shaken by a seed."""

    def __init__(self) -> None:
        self.planner = planners.Planner(
            severity=jaxrisk.KineticEnergy(**baseline.SEVERITY), weights=planners.Weights(risk=1e-3)
        )
        self.car = jaxrisk.Vehicle(4.6, 1.9, 1500.0)
        self.path = planners.Path([[-50, 0], [300, 0]], LEFT, RIGHT)
        self.times = self.planner.dt * np.arange(1, self.planner.steps + 1)
        self.start = np.array([0, 0, 0, SPEED, 0])

    def means(self, seed: int) -> np.ndarray:
        shaken = TRAFFIC[:4] + np.random.default_rng(seed).uniform(-1, 1, (4, 4)) * [4, 0.4, 0, 1]
        return np.stack([straight_on(start, self.times) for start in shaken])

    def solve(self, means: np.ndarray) -> np.ndarray:
        forecasts = [
            planners.Forecast(self.car, jaxrisk.ObjectState.from_std(mean, STD)) for mean in means
        ]
        return self.planner.plan(self.start, self.path, SPEED, forecasts).controls


class Ipopt:
    """Multiple shooting, with the planner's costs and limits written out again."""

    def __init__(self, task: Task) -> None:
        self.task, planner = task, task.planner
        steps, bicycle = planner.steps, planner.dynamics
        states = casadi.MX.sym("x", 5, steps)
        controls = casadi.MX.sym("u", 2, steps)
        means = casadi.MX.sym("m", 16, steps)
        self.advance = self._dynamics()
        cost = self._cost(casadi.horzcat(task.start, states), controls, means)
        self.cost = casadi.Function("cost", [states, controls, means], [cost])
        gaps = (
            self.advance.map(steps)(casadi.horzcat(task.start, states[:, :-1]), controls) - states
        )
        lateral = states[3, :] ** 2 * casadi.tan(states[4, :]) / bicycle.wheelbase
        problem = {
            "x": casadi.veccat(states, controls),
            "p": casadi.vec(means),
            "f": cost,
            "g": casadi.veccat(gaps, lateral),
        }
        self.solver = casadi.nlpsol(
            "mpc",
            "ipopt",
            problem,
            {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-3}},
        )
        grip = np.r_[np.zeros(5 * steps), np.full(steps, bicycle.max_lateral_acceleration)]
        low = (
            [-np.inf] * 3 + [0, -bicycle.max_steering],
            [-bicycle.max_braking, -bicycle.max_steering_rate],
        )
        high = (
            [np.inf] * 3 + [bicycle.max_speed, bicycle.max_steering],
            [bicycle.max_acceleration, bicycle.max_steering_rate],
        )
        self.limits = {
            "lbx": low[0] * steps + low[1] * steps,
            "ubx": high[0] * steps + high[1] * steps,
            "lbg": -grip,
            "ubg": grip,
        }

    def _dynamics(self) -> casadi.Function:
        state = casadi.SX.sym("x", 5)
        control = casadi.SX.sym("u", 2)
        bicycle = self.task.planner.dynamics
        dt = self.task.planner.dt
        times = dt * casadi.DM([0, 0.5, 1])
        speeds = state[3] + control[0] * times
        turns = speeds * casadi.tan(state[4] + control[1] * times) * dt / bicycle.wheelbase
        headings = state[2] + casadi.DM([[0, 0, 0], [5, 8, -1], [4, 16, 4]]) @ turns / 24
        levers = speeds * dt / 6 * casadi.DM([1, 4, 1]) + bicycle.rear_axle * casadi.DM([-1, 0, 1])
        moved = (casadi.dot(levers, part(headings)) for part in (casadi.cos, casadi.sin))
        change = casadi.vertcat(*moved, headings[2] - state[2], control * dt)
        return casadi.Function("advance", [state, control], [state + change])

    def _step_cost(self) -> casadi.Function:
        planner, state, means = self.task.planner, casadi.SX.sym("x", 5), casadi.SX.sym("m", 16)
        weights, estimator = planner.weights, baseline.estimator(planner.ego, self.task.car)
        cos, sin, totals = casadi.cos(state[2]), casadi.sin(state[2]), 0
        x_std, y_std = (
            casadi.sqrt((a * cos) ** 2 + (b * sin) ** 2) for a, b in (STD[:2], STD[1::-1])
        )
        corr = cos * sin * (STD[1] ** 2 - STD[0] ** 2) / (x_std * y_std)
        for mean in casadi.vertsplit(means, 4):
            dx, dy = mean[0] - state[0], mean[1] - state[1]
            relative = casadi.vertcat(
                cos * dx + sin * dy, cos * dy - sin * dx, mean[2] - state[2], mean[3]
            )
            totals += casadi.vertcat(
                *estimator(relative, casadi.vertcat(x_std, y_std, *STD[2:]), corr, state[3])
            )
        excess = casadi.log(casadi.fmax(totals / (AIMED_USAGE * casadi.DM(planner.bounds)), 1))
        offsets = state[1] + casadi.DM([0.5, 0, -0.5]) * float(planner.ego.length) * sin
        overhang = casadi.vertcat(offsets - LEFT, -offsets - RIGHT) + float(planner.ego.width) / 2
        cost = weights.offset * state[1] ** 2 + weights.heading * state[2] ** 2
        cost += EDGE_WEIGHT * casadi.sumsqr(casadi.fmax(overhang + EDGE_MARGIN, 0))
        cost += weights.risk * totals[0] + EXCESS_WEIGHT * casadi.sumsqr(excess)
        return casadi.Function("step_cost", [state, means], [cost])

    def _cost(self, states: casadi.MX, controls: casadi.MX, means: casadi.MX) -> casadi.MX:
        planner = self.task.planner
        weights, dt = planner.weights, planner.dt
        along = casadi.diff(states[3, :]) / dt
        across = states[3, 1:] * casadi.diff(states[2, :]) / dt
        jerk = casadi.horzcat(along[0], casadi.diff(along), casadi.diff(across)) / dt
        effort = casadi.diag(1 / casadi.DM(planner.dynamics.control_scale)) @ controls
        speed = casadi.diff(states[0, :]) / dt + casadi.diff(states[3, :]) / 2
        terms = (
            (weights.speed, speed - SPEED),
            (weights.acceleration, along),
            (weights.lateral_acceleration, across),
            (weights.jerk, jerk),
            (weights.effort, effort),
        )
        comfort = sum(weight * casadi.sumsqr(term) for weight, term in terms)
        harsh = casadi.horzcat(along - 2.5, -along - 4, across - 3, -across - 3)
        comfort += 1.5 * casadi.sumsqr(casadi.fmax(harsh, 0))
        return comfort + casadi.sum2(self._step_cost().map(planner.steps)(states[:, 1:], means))

    def _roll_out(self, controls: np.ndarray) -> casadi.DM:
        return self.advance.mapaccum(len(controls))(self.task.start, controls.T)

    def cost_of(self, controls: np.ndarray, means: np.ndarray) -> float:
        return float(self.cost(self._roll_out(controls), controls.T, np.hstack(list(means)).T))

    def solve(self, means: np.ndarray, guess: np.ndarray) -> np.ndarray:
        found = self.solver(
            x0=casadi.veccat(self._roll_out(guess), guess.T),
            p=np.hstack(list(means)).ravel(),
            **self.limits,
        )
        if not self.solver.stats()["success"]:
            raise RuntimeError(f"IPOPT ended with {self.solver.stats()['return_status']}")
        return found["x"].full().ravel()[-guess.size :].reshape(guess.shape)


def table(problems: int = 5, rounds: int = 3) -> list[list[str]]:
    task = Task()
    ipopt, seconds, excess = Ipopt(task), [], []
    for means in map(task.means, range(problems)):
        ours = task.solve(means)
        calls = (
            functools.partial(task.solve, means),
            functools.partial(ipopt.solve, means, np.zeros_like(ours)),
        )
        seconds.append(side_by_side(*calls, rounds=rounds, repeats=1))
        # IPOPT finds a local minimum, so it also gets to polish our plan, off the clock.
        best = min(ipopt.cost_of(each, means) for each in (calls[1](), ipopt.solve(means, ours)))
        excess.append(ipopt.cost_of(ours, means) / best - 1)
    return [
        ratio_header("A replan within bounds, with 4 objects", "IPOPT"),
        ratio_row("From a cold start", *np.transpose(seconds), "ms"),
        ["Cost above IPOPT's best", f"{np.median(excess):.1%}", f"{max(excess):.1%}", "", "", ""],
    ]
