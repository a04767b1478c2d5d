"""Differentiable collision risk between an automated vehicle and uncertain road users."""

from jaxrisk._analysis.calibration.calibration import Calibration, calibration
from jaxrisk._analysis.dataset import score_dataset
from jaxrisk._analysis.near_misses.encounters import NearMiss
from jaxrisk._analysis.near_misses.search import near_misses
from jaxrisk._base.cache.enabling import enable_cache
from jaxrisk._forecasting.forecaster import KinematicForecaster
from jaxrisk._integrators.choices import Polar, Slices, Tables
from jaxrisk._integrators.interval_table import IntervalTable, interval_table
from jaxrisk._model import Model, RiskGradient, build_model
from jaxrisk._monte_carlo import MonteCarloEstimate, monte_carlo
from jaxrisk._severities.base import Impact, Severity
from jaxrisk._severities.custom import CustomSeverity
from jaxrisk._severities.impact_energy import ImpactEnergy
from jaxrisk._severities.injury import InjuryProbability
from jaxrisk._severities.kinetic_energy import KineticEnergy
from jaxrisk._states.ego import EgoState
from jaxrisk._states.forecast import constant_velocity_forecast
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.contact.first_contact import FirstContact, first_contact
from jaxrisk._trajectories.sampling.paths import FirstContactEstimate, monte_carlo_first_contact
from jaxrisk._trajectories.scenes.clearance import clearance
from jaxrisk._trajectories.scenes.edges.edges import Edges
from jaxrisk._trajectories.scenes.pairwise import pairwise_separation
from jaxrisk._trajectories.separation.separation import Separation, separation
from jaxrisk._trajectories.steps import TrajectoryScores, score_trajectories

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "CustomSeverity",
    "Edges",
    "EgoState",
    "FirstContact",
    "FirstContactEstimate",
    "Impact",
    "ImpactEnergy",
    "InjuryProbability",
    "IntervalTable",
    "KinematicForecaster",
    "KineticEnergy",
    "Mixture",
    "Model",
    "MonteCarloEstimate",
    "NearMiss",
    "ObjectState",
    "Polar",
    "RiskGradient",
    "Separation",
    "Severity",
    "Slices",
    "Tables",
    "TrajectoryScores",
    "Vehicle",
    "build_model",
    "calibration",
    "clearance",
    "constant_velocity_forecast",
    "enable_cache",
    "first_contact",
    "interval_table",
    "monte_carlo",
    "monte_carlo_first_contact",
    "near_misses",
    "pairwise_separation",
    "score_dataset",
    "score_trajectories",
    "separation",
]
