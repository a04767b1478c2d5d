"""The first contact by adaptive importance sampling, in NumPy and float64.

It uses none of the library's code.

A sample is seven standard normal numbers: three for each vehicle's pose, and one for the object's
speed. They persist as docs/first-contact.md says. A single state is a trajectory of one step.
Positions are complex numbers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

CIRCLES, MASS = 3, 1500.0
_BROAD_STD, _BROAD_SHARE = 2.2, 0.125
_CENTRES, _NEIGHBOURS = 56, 24


class Body(NamedTuple):
    size: np.ndarray  # length and width
    mean: np.ndarray  # [steps, 4] x, y, heading and speed
    cov: np.ndarray  # [steps, 4, 4]
    valid: np.ndarray  # [steps]


class Case(NamedTuple):
    shape: str
    ego: Body
    obj: Body
    is_kinetic: bool = False  # whether the severity is the paper's, or else the impact energy


class Estimate(NamedTuple):
    probability: float
    probability_error: float
    risk: float
    risk_error: float


def axis_angles(body: Body) -> np.ndarray:
    """[steps] How far the axes of the position's error have turned."""
    way = body.mean[:, 0] + 1j * body.mean[:, 1]
    corners = {}
    for step in range(1, len(way) - 1):
        if body.valid[step - 1 : step + 2].all():
            before, after = np.diff(way[step - 1 : step + 2])
            turn = np.angle(after * np.conj(before))
            if abs(turn) > 0.75 * np.pi:
                turn -= np.pi * np.sign(turn)
            most = min(abs(before), abs(after))
            corners[step] = np.clip(turn, -most, most)
    angles = np.zeros(len(way))
    for step in range(1, len(way)):
        turns = [corners[end] for end in (step - 1, step) if end in corners]
        angles[step] = angles[step - 1] + (np.mean(turns) if turns else 0)
    return angles


def error_factors(body: Body) -> np.ndarray:
    """[steps, 4, 4] From a vehicle's standard normal numbers to its errors."""
    factors = np.zeros_like(body.cov)
    for factor, cov, angle in zip(factors, body.cov, axis_angles(body), strict=True):
        if cov[2, 2] > 0:
            factor[:3, 2] = cov[:3, 2] / np.sqrt(cov[2, 2])
        variances, axes = np.linalg.eigh(cov[:2, :2] - np.outer(factor[:2, 2], factor[:2, 2]))
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        factor[:2, :2] = root @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        factor[3, :3] = np.linalg.lstsq(factor[:3, :3], cov[:3, 3], rcond=1e-7)[0]
        factor[3, 3] = np.sqrt(max(cov[3, 3] - factor[3] @ factor[3], 0))
    return factors


def gap(case: Case, place: np.ndarray, ego_heading: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """Metres, negative in a contact and never more than the distance.

    `place` is from the ego's centre.
    """
    place = place * np.exp(-1j * ego_heading)
    turn = np.exp(1j * (heading - ego_heading))
    (ego_length, ego_width), (length, width) = case.ego.size / 2, case.obj.size / 2
    if case.shape == "circles":
        slots = (2 * np.arange(CIRCLES) + 1) / CIRCLES - 1
        radius = np.hypot(ego_length / CIRCLES, ego_width) + np.hypot(length / CIRCLES, width)
        least = np.inf
        for slot in slots:
            centre = place + slot * length * turn
            along = np.min([abs(centre.real - own * ego_length) for own in slots], 0)
            least = np.minimum(least, along**2 + centre.imag**2)
        return np.sqrt(least) - radius
    cos, sin, seen = abs(turn.real), abs(turn.imag), place * np.conj(turn)
    ahead = abs(place.real) - ego_length - length * cos - width * sin
    aside = abs(place.imag) - ego_width - length * sin - width * cos
    its_ahead = abs(seen.real) - length - ego_length * cos - ego_width * sin
    its_aside = abs(seen.imag) - width - ego_length * sin - ego_width * cos
    return np.maximum(np.maximum(ahead, aside), np.maximum(its_ahead, its_aside))


def severity(case: Case, state: np.ndarray) -> np.ndarray:
    """In joules, for states [6, samples] as `Paths` has them, that have just come into contact."""
    x, y, ego_heading, ego_speed, heading, speed = state
    turn = np.exp(1j * (heading - ego_heading))
    if not case.is_kinetic:
        return MASS / 4 * abs(ego_speed - speed * turn) ** 2
    slots = np.array([1, 0, -1])[:, None] / CIRCLES
    place = (x + 1j * y) * np.exp(-1j * ego_heading) + slots * case.obj.size[0] * turn
    radius = (
        sum(np.hypot(body.size[0] / CIRCLES, body.size[1]) for body in (case.ego, case.obj)) / 2
    )
    touching = abs(place - slots[..., None] * case.ego.size[0]) < radius + 1e-9
    both = ego_speed**2 + speed**2
    faster = ego_speed**2 - speed**2
    by_pair = [
        [5 * both, 20 * ego_speed**2, np.maximum(faster, 0)],
        [20 * speed**2, both, both],
        [np.maximum(-faster, 0), both, both],
    ]
    return MASS / 4 * (by_pair * touching).sum((0, 1)) / touching.sum((0, 1))


class Paths:
    """The two vehicles' motion for each of some samples [samples, 7]."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.factors = np.zeros((len(case.ego.mean), 6, 7))
        own, other = error_factors(case.ego), error_factors(case.obj)
        # The rows are the object's x and y from the ego, the ego's heading and speed, and the
        # object's.
        self.factors[:, [0, 1, 4, 5], :4] = other
        self.factors[:, :2, 4:] = -own[:, :2, :3]
        self.factors[:, 2, 4:] = own[:, 2, :3]
        self.mean = np.c_[
            case.obj.mean[:, :2] - case.ego.mean[:, :2], case.ego.mean[:, 2:], case.obj.mean[:, 2:]
        ]
        self.mean[:, [2, 4]] = np.unwrap(self.mean[:, [2, 4]], axis=0)
        present = case.ego.valid & case.obj.valid
        self.sweeps = [
            (step - bool(step and present[step - 1]), step) for step in np.flatnonzero(present)
        ]
        self.levers = np.hypot(*case.ego.size) / 2, np.hypot(*case.obj.size) / 2
        # In metres. The gap between circles has a minimum for each pair, and the search must see
        # them all.
        self.stride = 1.0 if case.shape == "rectangles" else 0.3
        self.reach = (
            sum(self.levers) + (case.shape == "circles") * (case.ego.size[0] + case.obj.size[0]) / 6
        )

    def _gap(self, start: np.ndarray, change: np.ndarray, time: np.ndarray) -> np.ndarray:
        x, y, ego_heading, heading = (start[row] + time * change[row] for row in (0, 1, 2, 4))
        return gap(self.case, x + 1j * y, ego_heading, heading)

    def _search(
        self, start: np.ndarray, change: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple:
        """The least gap between two times, and the first time found in contact, or infinity."""
        span = high - low
        travel = span * np.hypot(*change[:2])
        turns = span * abs(change[[2, 4]])
        count = int(min(5 + 8 * turns.sum(0).max() + min(travel.max(), 12) / self.stride, 300))
        times = low + span * np.linspace(0, 1, count)[:, None]
        gaps = self._gap(start, change, times)
        # Between two of those moments a contact can hide at any local minimum.
        # Each is closed in on.
        padded = np.pad(gaps, ((1, 1), (0, 0)), constant_values=np.inf)
        could_touch = gaps < (travel + np.dot(self.levers, turns)) / (count - 1)
        row, sample = np.nonzero(
            (gaps > 0) & could_touch & (gaps <= padded[:-2]) & (gaps <= padded[2:])
        )
        time, best, step = times[row, sample], gaps[row, sample], span[sample] / (count - 1)
        motion = start[:, sample], change[:, sample]
        for _ in range(11):
            step = step / 2
            for tried in np.clip([time - step, time + step], low[sample], high[sample]):
                found = self._gap(*motion, tried)
                time, best = np.where(found < best, tried, time), np.minimum(found, best)
        times[row, sample], gaps[row, sample] = time, best
        return gaps.min(0), np.where(gaps < 0, times, np.inf).min(0), span / (count - 1)

    def meet(self, samples: np.ndarray, near: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's least gap, and its severity at the first contact.

        Past `near`, the gap is only a lower bound.
        """
        states = self.mean[..., None] + self.factors @ samples.T
        least, energy = np.full(len(samples), np.inf), np.zeros(len(samples))
        for before, step in self.sweeps:
            start, change = states[before], states[step] - states[before]
            squared = change[0] ** 2 + change[1] ** 2 + 1e-30
            nearest = -(start[0] * change[0] + start[1] * change[1]) / squared
            bound = np.hypot(*(start[:2] + np.clip(nearest, 0, 1) * change[:2])) - self.reach
            is_near = bound < near
            least[~is_near] = np.minimum(least, bound)[~is_near]
            chosen = np.flatnonzero(is_near & (least >= 0))
            if not len(chosen):
                continue
            start, change = start[:, chosen], change[:, chosen]
            half = (self.reach + near) / np.sqrt(squared[chosen])
            low, high = np.clip([nearest[chosen] - half, nearest[chosen] + half], 0, 1)
            found, time, spacing = self._search(start, change, low, high)
            least[chosen] = np.minimum(least[chosen], found)
            hit = found < 0
            start, change, time, spacing = start[:, hit], change[:, hit], time[hit], spacing[hit]
            for level in range(14 if self.case.is_kinetic else 6):
                earlier = np.maximum(time - spacing * 0.5**level, 0)
                time = np.where(self._gap(start, change, earlier) < 0, earlier, time)
            energy[chosen[hit]] = severity(self.case, start + time * change)
        return least, energy


class Proposal(NamedTuple):
    """Gaussians of equal weight. Some are centred and broad, so that no contact is out of reach."""

    centres: np.ndarray  # [Gaussians, variables]
    roots: np.ndarray  # [Gaussians, variables, variables]

    @classmethod
    def round(cls, points: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> "Proposal":
        """With Gaussians of several widths, shaped as the neighbours of some of the points."""
        size = points.shape[1]
        broad = round(_CENTRES * _BROAD_SHARE / (1 - _BROAD_SHARE))
        centres = list(np.zeros((broad, size)))
        roots = [np.eye(size) * (_BROAD_STD if index % 2 else 1) for index in range(broad)]
        for index in range(_CENTRES if len(points) else 0):
            centre = points[rng.choice(len(points), p=chances / chances.sum())]
            neighbours = points[
                np.argsort(((points - centre) ** 2).sum(1))[: _NEIGHBOURS << index % 4]
            ]
            offsets = neighbours - centre
            variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
            floor = 1e-12
            centres.append(centre)
            roots.append(axes * np.sqrt(np.clip(variances, floor, 1.0)))
        return cls(np.array(centres), np.array(roots))

    def draw(self, power: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """2 ** `power` points, and their weights against a standard normal."""
        count, size = self.centres.shape
        normal = ndtri(qmc.Sobol(size, rng=rng, bits=52).random_base2(power)).reshape(
            count, -1, size
        )
        points = (self.centres[:, None] + normal @ self.roots.mT).reshape(-1, size)
        logs = [
            -0.5 * (((points - centre) @ np.linalg.inv(root).T) ** 2).sum(1)
            - np.linalg.slogdet(root)[1]
            for centre, root in zip(*self, strict=True)
        ]
        return points, np.exp(-0.5 * (points**2).sum(1) - logsumexp(logs, 0) + np.log(count))


def first_contact(case: Case, power: int = 14, seed: int = 0) -> Estimate:
    """From 2 ** `power` samples, once some smaller rounds have found where the contacts are."""
    rng, paths = np.random.default_rng(seed), Paths(case)
    # Only the variables that move a pose are searched.
    moving = np.flatnonzero(abs(paths.factors[:, [0, 1, 2, 4]]).max((0, 1)) > 0)
    moving = moving if len(moving) else np.array([0])

    def met(points: np.ndarray, near: float) -> tuple[np.ndarray, np.ndarray]:
        samples = rng.normal(size=(len(points), 7))
        samples[:, moving] = points
        return paths.meet(samples, near)

    proposal, settled = Proposal.round(np.zeros((0, len(moving))), np.zeros(0), rng), 0
    points, weights, gaps = np.zeros((0, len(moving))), np.zeros(0), np.zeros(0)
    for _ in range(7):
        new, new_weights = proposal.draw(power - 3, rng)
        points, weights = np.r_[points, new], np.r_[weights, new_weights]
        gaps = np.r_[gaps, met(new, 1.0)[0]]
        likely = (points**2).sum(1) < 6.5**2
        hits = (gaps < 0) & likely
        if hits.sum() >= 40:
            proposal, settled = Proposal.round(points[hits], weights[hits] ** 0.7, rng), settled + 1
        else:
            nearest = np.argsort(np.where(likely, gaps, np.inf))[:100]
            proposal = Proposal.round(points[nearest], np.where(hits[nearest], 10.0, 1.0), rng)
        if settled == 3:
            break
    points, weights = proposal.draw(power, rng)
    gaps, energy = met(points, 0.0)
    contact, harm = weights * (gaps < 0), weights * energy
    root = np.sqrt(len(points))
    return Estimate(contact.mean(), contact.std() / root, harm.mean(), harm.std() / root)
