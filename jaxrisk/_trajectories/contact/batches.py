"""Ego trajectories against objects', in bounded memory, with work only for the pairs in reach."""

import functools

import jax
from jax.custom_derivatives import custom_vjp_primal_tree_values

from jaxrisk._base import checks
from jaxrisk._base.arrays import PyTree
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.xla import like_each_of
from jaxrisk._geometry.base import Shape
from jaxrisk._severities.base import Severity
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.contact.backward import Residuals, backward
from jaxrisk._trajectories.contact.forward import forward
from jaxrisk._trajectories.contact.refusals import reverse_only
from jaxrisk._trajectories.contact.setting import Setting
from jaxrisk._trajectories.contact.survey import Survey, least_distances, survey_pairs
from jaxrisk._trajectories.tracks import Pair, make_track


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _integrated(
    setting: Setting, severity: Severity, tracks: Pair, survey: Survey
) -> list[jax.Array]:
    sums, _ = forward(setting, severity, tracks, survey)
    return sums


@usual_promotion()
def _with_residuals(setting: Setting, *wrapped: PyTree) -> tuple[list[jax.Array], Residuals]:
    severity, tracks, survey = custom_vjp_primal_tree_values(wrapped)
    sums, choices = forward(setting, severity, tracks, survey)
    return sums, Residuals(severity, tracks, survey.nearest, choices)


@usual_promotion()
def _pulled_back(setting: Setting, residuals: Residuals, cotangents: PyTree) -> tuple[PyTree, ...]:
    by_severity, by_track = backward(setting, residuals, cotangents)
    return by_severity, by_track, None


_integrated.defvjp(_with_residuals, _pulled_back, symbolic_zeros=True)


def score_tracks(
    setting: Setting, severity: Severity, tracks: Pair, may_be_thorough: jax.Array | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The probability and the risk [pairs, steps], and the least distance from contact [pairs]."""
    survey = survey_pairs(setting, jax.lax.stop_gradient(tracks))
    survey = survey._replace(may_be_thorough=may_be_thorough)
    differentiated = reverse_only(like_each_of((severity, tracks)))
    probability, risk = _integrated(setting, *differentiated, survey)
    return probability.T, risk.T, least_distances(setting, tracks, survey.nearest)


def score_one_to_one(
    shape: Shape,
    severity: Severity,
    ego: tuple[Vehicle, EgoState],
    obj: tuple[Vehicle, ObjectState],
    may_be_thorough: jax.Array | None = None,
) -> tuple[jax.Array, ...]:
    """`score_tracks` for each ego against the object in its own place.

    The states' second axis runs over the steps. It serves a search in which both sides are
    forecasts alike, and so takes their errors as one. `may_be_thorough` is traced, so that a
    rough pass over many pairs and a thorough one over a few share their program.
    """
    ego_track, ego_is_well_formed = make_track(*ego, 1)
    object_track, object_is_well_formed = make_track(*obj, 1)
    setting = Setting.of(shape, severity)._replace(one_to_one=True, folds_ego=True)
    scores = score_tracks(setting, severity, Pair(ego_track, object_track), may_be_thorough)
    is_well_formed = ego_is_well_formed & object_is_well_formed
    return tuple(checks.nan_unless(is_well_formed, score) for score in scores)
