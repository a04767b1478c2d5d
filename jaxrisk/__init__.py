"""Differentiable collision risk between an automated vehicle and uncertain road users."""

from jaxrisk._dataset import score_dataset
from jaxrisk._forecast import constant_velocity_forecast
from jaxrisk._integrators.choices import Polar, Slices, Tables
from jaxrisk._model import Model, RiskGradient, build_model
from jaxrisk._monte_carlo import MonteCarloEstimate, monte_carlo
from jaxrisk._severities.custom import CustomSeverity
from jaxrisk._severities.injury import InjuryProbability
from jaxrisk._severities.kinetic_energy import KineticEnergy
from jaxrisk._states import EgoState, Mixture, ObjectState
from jaxrisk._trajectories import TrajectoryScores, score_trajectories
from jaxrisk._vehicle import Vehicle

__all__ = [
    "CustomSeverity",
    "EgoState",
    "InjuryProbability",
    "KineticEnergy",
    "Mixture",
    "Model",
    "MonteCarloEstimate",
    "ObjectState",
    "Polar",
    "RiskGradient",
    "Slices",
    "Tables",
    "TrajectoryScores",
    "Vehicle",
    "build_model",
    "constant_velocity_forecast",
    "monte_carlo",
    "score_dataset",
    "score_trajectories",
]
