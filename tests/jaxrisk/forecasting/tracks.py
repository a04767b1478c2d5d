"""Made-up tracks. All pasts have one shape, so that the tests share a compilation."""

import numpy as np

import jaxrisk
from jaxrisk.recordings import Recording, RoadUser

PAST, TIMES = 0.1 * np.arange(-10, 1), 0.2 * np.arange(16)
CAR = jaxrisk.Vehicle(4.5, 1.8, 1500.0)


def driven(speed, acceleration=0.0, curvature=0.0, times=PAST):
    """[times, 4] Through the origin, along x, at time 0."""
    distance = speed * times + acceleration * times**2 / 2
    place = (
        distance * np.sinc(curvature * distance / 2 / np.pi) * np.exp(0.5j * curvature * distance)
    )
    return np.stack(
        [place.real, place.imag, curvature * distance, speed + acceleration * times], -1
    )


def placed(states, x, y, heading):
    place = (states[..., 0] + 1j * states[..., 1]) * np.exp(1j * heading) + complex(x, y)
    return np.stack([place.real, place.imag, states[..., 2] + heading, states[..., 3]], -1)


def flipped(states, steps, sign):
    """With the heading turned round at those steps, and the speed multiplied by the sign."""
    states = states.copy()
    states[steps, 2] += np.pi
    states[steps, 3] *= sign
    return states


def recording_of(tracks, dt=0.1, kind="car", vehicle=CAR):
    """Each track [steps, 4] begins 2 s after the one before."""
    users, apart = [], round(2 / dt)
    for index, track in enumerate(tracks):
        mean = np.pad(
            track, ((apart * index, apart * (len(tracks) - index)), (0, 0)), constant_values=np.nan
        )
        zero = np.zeros(len(mean))
        users.append(
            RoadUser(index, kind, False, vehicle, mean, np.zeros((len(mean), 2, 2)), zero, zero)
        )
    return Recording("made up", dt, tuple(users))
