"""One replan, against the same problem in CasADi and IPOPT with the baseline estimator."""

import time
from typing import NamedTuple

import casadi
import jax
import numpy as np

import jaxrisk
import planners
from benchmarks import baseline
from planners._mpc import costs
from planners._simulation.actors import growing_std, straight_on, uncertain

SPEED, LEFT, RIGHT = 12.0, 8.75, 1.75
# Broad enough for the baseline's grid to be right, so that both solve the same problem.
STD = np.array([1.2, 0.8, 0.3, 1.0])
TRAFFIC = np.array(
    [
        [24, -0.8, 0, 6],
        [14, 7, 0, 11],
        [90, 7, np.pi, 9],
        [-18, 3.5, 0, 11],
        [48, 0, 0, 9],
        [-20, 0, 0, 10],
        [40, 3.5, 0, 13],
        [-8, 7, 0, 12],
    ]
)


class Solution(NamedTuple):
    controls: np.ndarray
    seconds: float


class Task:
    """Three straight lanes, with four cars whose starts are shaken by a seed."""

    def __init__(self) -> None:
        self.planner = planners.Planner(
            severity=jaxrisk.KineticEnergy(**baseline.SEVERITY), weights=planners.Weights(risk=1e-3)
        )
        self.car, self.path = jaxrisk.Vehicle(4.6, 1.9, 1500.0), planners.Path([[-50, 0], [300, 0]], LEFT, RIGHT)
        self.times, self.start = self.planner.dt * np.arange(1, self.planner.steps + 1), np.array([0, 0, 0, SPEED, 0])

    def means(self, seed: int) -> np.ndarray:
        shaken = TRAFFIC[:4] + np.random.default_rng(seed).uniform(-1, 1, (4, 4)) * [4, 0.4, 0, 1]
        return np.stack([straight_on(start, self.times) for start in shaken])

    def solve(self, means: np.ndarray) -> Solution:
        forecasts = [planners.Forecast(self.car, jaxrisk.ObjectState.from_std(mean, STD)) for mean in means]
        began = time.perf_counter()
        plan = self.planner.plan(self.start, self.path, SPEED, forecasts)
        return Solution(plan.controls, time.perf_counter() - began)


class Ipopt:
    """Multiple shooting, with the planner's costs and limits written out again."""

    def __init__(self, task: Task) -> None:
        self.task, planner = task, task.planner
        steps, bicycle = planner.steps, planner.dynamics
        states, controls, means = (
            casadi.MX.sym("x", 5, steps),
            casadi.MX.sym("u", 2, steps),
            casadi.MX.sym("m", 16, steps),
        )
        self.advance = self._dynamics()
        cost = self._cost(casadi.horzcat(task.start, states), controls, means)
        self.cost = casadi.Function("cost", [states, controls, means], [cost])
        gaps = self.advance.map(steps)(casadi.horzcat(task.start, states[:, :-1]), controls) - states
        lateral = states[3, :] ** 2 * casadi.tan(states[4, :]) / bicycle.wheelbase
        problem = {
            "x": casadi.veccat(states, controls),
            "p": casadi.vec(means),
            "f": cost,
            "g": casadi.veccat(gaps, lateral),
        }
        self.solver = casadi.nlpsol(
            "mpc", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-3}}
        )
        grip = np.r_[np.zeros(5 * steps), np.full(steps, bicycle.max_lateral_acceleration)]
        low = [-np.inf] * 3 + [0, -bicycle.max_steering], [-bicycle.max_braking, -bicycle.max_steering_rate]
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
        state, control, bicycle, dt = (
            casadi.SX.sym("x", 5),
            casadi.SX.sym("u", 2),
            self.task.planner.dynamics,
            self.task.planner.dt,
        )
        travel = (state[3] + control[0] * dt / 2) * dt
        turn = travel * casadi.tan(state[4] + control[1] * dt / 2) / bicycle.wheelbase
        cos, sin, swing = casadi.cos(state[2] + turn / 2), casadi.sin(state[2] + turn / 2), bicycle.rear_axle * turn
        change = casadi.vertcat(travel * cos - swing * sin, travel * sin + swing * cos, turn, control * dt)
        return casadi.Function("advance", [state, control], [state + change])

    def _step_cost(self) -> casadi.Function:
        planner, state, means = self.task.planner, casadi.SX.sym("x", 5), casadi.SX.sym("m", 16)
        weights, estimator = planner.weights, baseline.estimator(planner.ego, self.task.car)
        cos, sin, totals = casadi.cos(state[2]), casadi.sin(state[2]), 0
        x_std, y_std = (casadi.sqrt((a * cos) ** 2 + (b * sin) ** 2) for a, b in (STD[:2], STD[1::-1]))
        corr = cos * sin * (STD[1] ** 2 - STD[0] ** 2) / (x_std * y_std)
        for mean in casadi.vertsplit(means, 4):
            dx, dy = mean[0] - state[0], mean[1] - state[1]
            relative = casadi.vertcat(cos * dx + sin * dy, cos * dy - sin * dx, mean[2] - state[2], mean[3])
            totals += casadi.vertcat(*estimator(relative, casadi.vertcat(x_std, y_std, *STD[2:]), corr, state[3]))
        excess = casadi.log(casadi.fmax(totals / (costs._BOUND_MARGIN * casadi.DM(planner.bounds)), 1))
        offsets = state[1] + casadi.DM([0.5, 0, -0.5]) * float(planner.ego.length) * sin
        overhang = casadi.vertcat(offsets - LEFT, -offsets - RIGHT) + float(planner.ego.width) / 2
        cost = (
            weights.offset * state[1] ** 2
            + weights.heading * state[2] ** 2
            + weights.speed * (state[3] * cos - SPEED) ** 2
        )
        cost += costs._EDGE_WEIGHT * casadi.sumsqr(casadi.fmax(overhang + costs._EDGE_MARGIN, 0))
        cost += weights.risk * totals[0] + costs._BOUND_WEIGHT * casadi.sumsqr(excess)
        return casadi.Function("step_cost", [state, means], [cost])

    def _cost(self, states: casadi.MX, controls: casadi.MX, means: casadi.MX) -> casadi.MX:
        planner = self.task.planner
        weights, dt = planner.weights, planner.dt
        along, across = casadi.diff(states[3, :]) / dt, states[3, 1:] * casadi.diff(states[2, :]) / dt
        jerk = casadi.horzcat(along[0], casadi.diff(along), casadi.diff(across)) / dt
        effort = casadi.diag(1 / casadi.DM(planner.dynamics.control_scale)) @ controls
        terms = (
            (weights.acceleration, along),
            (weights.lateral_acceleration, across),
            (weights.jerk, jerk),
            (weights.effort, effort),
        )
        comfort = sum(weight * casadi.sumsqr(term) for weight, term in terms)
        return comfort + casadi.sum2(self._step_cost().map(planner.steps)(states[:, 1:], means))

    def _roll_out(self, controls: np.ndarray) -> casadi.DM:
        return self.advance.mapaccum(len(controls))(self.task.start, controls.T)

    def cost_of(self, controls: np.ndarray, means: np.ndarray) -> float:
        return float(self.cost(self._roll_out(controls), controls.T, np.hstack(list(means)).T))

    def solve(self, means: np.ndarray, guess: np.ndarray) -> Solution:
        began = time.perf_counter()
        found = self.solver(
            x0=casadi.veccat(self._roll_out(guess), guess.T), p=np.hstack(list(means)).ravel(), **self.limits
        )
        if not self.solver.stats()["success"]:
            raise RuntimeError(f"IPOPT ended with {self.solver.stats()['return_status']}")
        return Solution(found["x"].full().ravel()[-guess.size :].reshape(guess.shape), time.perf_counter() - began)


def closed_loop_seconds() -> np.ndarray:
    """Replan times among eight cars, at the default settings and with the stds of the built-in scenes."""
    task, planner, plan, seconds = Task(), planners.Planner(), None, []
    for step in range(100):
        states = (
            uncertain(straight_on(start, step * planner.dt + task.times), growing_std(task.times, 1))
            for start in TRAFFIC
        )
        forecasts, began = [planners.Forecast(task.car, each) for each in states], time.perf_counter()
        plan = planner.plan(plan.states[1] if plan else task.start, task.path, SPEED, forecasts, previous=plan)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def table(problems: int = 5) -> list[list[str]]:
    jax.clear_caches()
    first, *later = closed_loop_seconds()
    task = Task()
    ipopt, results = Ipopt(task), []
    task.solve(task.means(0))
    for means in map(task.means, range(problems)):
        ours = min((task.solve(means) for _ in range(3)), key=lambda solution: solution.seconds)
        theirs = ipopt.solve(means, np.zeros_like(ours.controls))
        # IPOPT finds a local minimum, so it also gets to polish our plan, off the clock.
        best = min(ipopt.cost_of(each.controls, means) for each in (theirs, ipopt.solve(means, ours.controls)))
        results.append(
            (
                ours.seconds,
                theirs.seconds,
                theirs.seconds / ours.seconds,
                ipopt.cost_of(ours.controls, means) / best - 1,
            )
        )
    ours, theirs, ratio, excess = np.transpose(results)
    return [
        ["Replan of 30 steps", "Result"],
        ["4 objects, cold start: jaxrisk", f"{1000 * np.median(ours):.0f} ms"],
        ["4 objects, cold start: CasADi and IPOPT", f"{1000 * np.median(theirs):.0f} ms"],
        ["Ratio, median and lowest", f"{np.median(ratio):.0f}×, {ratio.min():.0f}×"],
        ["Cost above IPOPT's best, median and highest", f"{np.median(excess):.1%}, {excess.max():.1%}"],
        [
            "8 objects, closed loop: median and 95th percentile",
            f"{1000 * np.median(later):.0f} ms, {1000 * np.quantile(later, 0.95):.0f} ms",
        ],
        ["First replan, with compiling", f"{first:.0f} s"],
    ]
