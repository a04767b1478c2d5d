"""Drive highway-env's motorway, among cars that react. It needs the `highway` extra."""

from pathlib import Path

import gymnasium
import numpy as np
from PIL import Image

import jaxrisk
import planners

jaxrisk.enable_cache()
config = {
    "action": {"type": "ContinuousAction"},
    "simulation_frequency": 20,
    "policy_frequency": 10,
}
env = gymnasium.make("highway_env:highway-fast-v0", config=config, render_mode="rgb_array")
env.reset(seed=1)
world, car = env.unwrapped, jaxrisk.Vehicle(5.0, 2.0, 1500.0)

road = planners.Path([[0, 4], [2000, 4]], left=6, right=6, lanes=[-4, 0, 4])
bicycle = planners.KinematicBicycle(wheelbase=5.0, rear_axle=2.5, max_braking=5.0)
driver = planners.Driver(road, target_speed=30.0, ego=car, dynamics=bicycle)

steering, frames = 0.0, []
for _ in range(200):
    states = {each: [*each.position, each.heading, each.speed] for each in world.road.vehicles}
    own = states.pop(world.vehicle)
    plan = driver.step([*own, steering], {each: (car, states[each]) for each in states})
    mean_steering, steering = plan.states[:2, 4].mean(), plan.states[1, 4]
    env.step(np.array([plan.controls[0, 0] / 5.0, mean_steering / (np.pi / 4)]))  # from -1 to 1
    frames.append(Image.fromarray(env.render()))

Path("out").mkdir(exist_ok=True)
frames[0].save("out/highway.gif", save_all=True, append_images=frames[1:], duration=100, loop=0)
print("wrote out/highway.gif")
