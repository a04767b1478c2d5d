"""A user's own subclass of Severity."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2

import jaxrisk

EGO = jaxrisk.EgoState([0, 0, 0], 5)
OBJ = jaxrisk.ObjectState.from_std([1, 2, 0.8, 3], [1, 1, 0.4, 2])
# The mean of `squared_speeds` for those states and the masses of `discs`.
EXPECTED = 375 * (5**2 + 3**2 + 2**2)


def probability_of(discs):
    """The discs touch within √8 m, and their means are √5 m apart."""
    found = float(discs.probability(EGO, OBJ))
    assert found == pytest.approx(ncx2.cdf(8, 2, 5), abs=1e-3)
    return found


def squared_speeds(impact):
    return impact.reduced_mass * (impact.ego_speed**2 + impact.object_speed**2)


@dataclasses.dataclass
class AsDataclass(jaxrisk.Severity):
    scale: float = 2.0

    uses_heading = False

    def __call__(self, impact):
        return self.scale * squared_speeds(impact)


class WithInit(jaxrisk.Severity):
    uses_heading = False

    def __init__(self, scale=2.0):
        self.scale = scale

    def __call__(self, impact):
        return self.scale * squared_speeds(impact)


@dataclasses.dataclass
class ByHeading(jaxrisk.Severity):
    scale: float = 2.0

    def __call__(self, impact):
        assert all(
            jnp.shape(field) == ()
            for field in (impact.heading, impact.object_speed, impact.reduced_mass)
        )
        return self.scale * (1 + jnp.sin(impact.heading)) * squared_speeds(impact)


@dataclasses.dataclass
class ByPair(jaxrisk.Severity):
    table: jax.Array

    uses_heading = False

    def __call__(self, impact):
        return self.table * impact.ego_speed


BOTH_STYLES = pytest.mark.parametrize("kind", [AsDataclass, WithInit])


@BOTH_STYLES
def test_risk_matches_the_closed_form(discs, kind):
    model = discs.with_severity(kind())
    assert model.risk(EGO, OBJ) == pytest.approx(2 * EXPECTED * probability_of(discs), rel=1e-4)


def test_heading_is_used_unless_the_class_says_otherwise(discs):
    assert ByHeading().uses_heading
    # Discs touch at any heading, so the mean of the sine factors out.
    expected = 2 * (1 + np.sin(0.8) * np.exp(-(0.4**2) / 2)) * EXPECTED * probability_of(discs)
    assert discs.with_severity(ByHeading()).risk(EGO, OBJ) == pytest.approx(expected, rel=2e-3)


def test_a_value_for_each_pair_weighs_its_share(table_model):
    table = jnp.arange(1.0, 10).reshape(3, 3)
    expected = float((table_model.shares(EGO, OBJ) * table * 5).sum())
    assert expected > 1
    assert table_model.with_severity(ByPair(table)).risk(EGO, OBJ) == pytest.approx(
        expected, rel=1e-4
    )
    with pytest.raises(ValueError, match=r"scalar or shape \[3, 3\]"):
        table_model.with_severity(ByPair(jnp.ones(2)))


def test_monte_carlo_samples_it(discs):
    sampled = jaxrisk.monte_carlo(discs.with_severity(AsDataclass()), EGO, OBJ)
    expected = 2 * EXPECTED * probability_of(discs)
    assert abs(sampled.risk - expected) < 4 * sampled.risk_error < 0.05 * expected


@BOTH_STYLES
def test_gradients_reach_its_numbers(discs, kind):
    gradient = jax.jit(jax.grad(lambda severity: discs.with_severity(severity).risk(EGO, OBJ)))(
        kind()
    )
    assert isinstance(gradient, kind)
    assert gradient.scale == pytest.approx(EXPECTED * probability_of(discs), rel=1e-4)


@BOTH_STYLES
def test_changing_its_numbers_does_not_recompile(discs, kind, caplog):
    first = discs.with_severity(kind(2.0)).risk(EGO, OBJ)
    with jax.log_compiles():
        second = discs.with_severity(kind(3.0)).risk(EGO, OBJ)
        assert "Compiling" not in caplog.text
        jax.jit(lambda value: value + 1)(first)
        assert "Compiling" in caplog.text
    assert first > 0
    assert second == pytest.approx(1.5 * float(first), rel=1e-6)


def test_a_negative_value_is_an_error(discs):
    model = discs.with_severity(AsDataclass(-1.0))
    with pytest.raises(ValueError, match="negative"):
        model.risk(EGO, OBJ)
    with pytest.raises(ValueError, match="negative"):
        jaxrisk.monte_carlo(model, EGO, OBJ)


def test_a_subclass_without_the_method_is_refused(discs):
    def define_and_use():
        class Unfinished(jaxrisk.Severity):
            pass

        discs.with_severity(Unfinished())

    with pytest.raises((TypeError, ValueError), match="__call__"):
        define_and_use()
