"""Scores of whole trajectories: by step, by the first contact, by separation and by sampling."""
