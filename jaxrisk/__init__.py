"""Differentiable collision risk between an automated vehicle and uncertain road users."""

from jaxrisk._integrators.choices import Polar, Slices, Tables
from jaxrisk._model import Model, RiskGradient, build_model
from jaxrisk._severities.custom import CustomSeverity
from jaxrisk._severities.injury import InjuryProbability
from jaxrisk._severities.kinetic_energy import KineticEnergy
from jaxrisk._states import EgoState, Mixture, ObjectState
from jaxrisk._vehicle import Vehicle
