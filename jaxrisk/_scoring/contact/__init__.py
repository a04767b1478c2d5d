"""The first contact along trajectories whose errors persist."""
