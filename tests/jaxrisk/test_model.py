"""What holds for the model at any state: bounds, symmetries and broadcasting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import REGIMES, States, draw, join, rotation
from tests.jaxrisk.examples import CAR, EGO, OBJ, TWO

COUNT = 560


@pytest.fixture(scope="module")
def states(car):
    return join(*(draw(regime, COUNT // len(REGIMES), car, car, seed=4) for regime in REGIMES))


@pytest.fixture(scope="module")
def smooth(car):
    """Without the narrowest states, whose value moves with the last bit of a float32 position."""
    return join(
        *(
            draw(regime, COUNT // 4, car, car, seed=5)
            for regime in ("broad", "forecast", "tracked", "spinning")
        )
    )


@pytest.fixture(scope="module")
def shares(model, smooth):
    """Tests compare others with these, which would also agree if all were 0 or NaN."""
    found = np.asarray(model.shares(*smooth.for_jaxrisk()))
    assert np.median(found.sum((1, 2))) > 0.01
    return found


@pytest.mark.slow
@pytest.mark.optimized
def test_probability_and_risk_keep_their_bounds(model, states):
    """Unoptimised, the two programs agree less closely on some processors."""
    for shrink in (1, 0.3):
        ego, obj = states._replace(mean=states.mean * [shrink, shrink, 1, 1]).for_jaxrisk()
        probability, shares = model.probability(ego, obj), model.shares(ego, obj)
        assert 0 <= probability.min() <= probability.max() <= 1
        assert probability.max() > 0.99
        assert shares.min() >= 0
        assert model.risk_and_grad(ego, obj)[0].min() >= 0
        np.testing.assert_allclose(shares.sum((1, 2)), probability, atol=1e-6)


@pytest.mark.parametrize(
    ("signs", "turn", "flip"), [((1, -1), 0, ()), ((-1, 1), np.pi, (1,)), ((1, 1), np.pi, (2,))]
)
def test_mirror_symmetries(model, smooth, shares, signs, turn, flip):
    mean = smooth.mean * [*signs, np.prod(signs), 1] + [0, 0, turn, 0]
    mirrored = smooth._replace(mean=mean, position_cov=smooth.position_cov * np.outer(signs, signs))
    off = abs(np.flip(model.shares(*mirrored.for_jaxrisk()), flip) - shares).max((1, 2))
    assert np.quantile(off, 0.98) < 2e-5
    # Where two slice directions are equally good, rounding may pick either.
    assert off.max() < 1e-3


@pytest.mark.parametrize("turns", [1, -3, 100_000, 10**7])
def test_whole_turns_change_nothing(model, smooth, shares, turns):
    ego, obj = smooth._replace(
        mean=smooth.mean + np.array([0, 0, 2 * np.pi * turns, 0])
    ).for_jaxrisk()
    ego = jaxrisk.EgoState(np.tile([0, 0, -4 * np.pi * turns], (COUNT, 1)), 10.0)
    np.testing.assert_allclose(model.shares(ego, obj), shares, atol=2e-4)


@pytest.mark.parametrize("reach", [50.0, 5e6])
def test_turning_and_moving_the_scene_changes_nothing(model, smooth, shares, reach):
    pose = np.random.default_rng(0).uniform([-reach, -reach, -7], [reach, reach, 7], (COUNT, 3))
    turn, mean = rotation(pose[:, 2]), smooth.mean.copy()
    mean[:, :2] = (turn @ mean[:, :2, None])[..., 0]
    mean[:, :3] += pose
    ego = jaxrisk.EgoState(pose, 10.0)
    obj = jaxrisk.ObjectState(mean, turn @ smooth.position_cov @ turn.mT, *smooth[2:])
    np.testing.assert_allclose(model.shares(ego, obj), shares, atol=2e-4)


@pytest.mark.slow
def test_map_coordinates_stay_exact_as_constants_under_jit(table_model):
    def probability(origin):
        ego = jaxrisk.EgoState([origin + 0.2, origin, 0], 0)
        now = jaxrisk.ObjectState.from_std(
            [origin - 0.1, origin + 3.1, 0, 3.3], [0.8, 0.8, 0.1, 0.1]
        )
        return jax.jit(
            lambda times: table_model.probability(
                ego, jaxrisk.constant_velocity_forecast(now, times)
            )
        )(jnp.arange(3.0))

    true = probability(0.0)
    assert true.max() > 0.1
    np.testing.assert_allclose(probability(5e6), true, atol=1e-5)


@pytest.mark.slow
def test_a_state_scores_the_same_alone_and_in_any_batch(model, smooth):
    ego, obj = smooth.for_jaxrisk()
    together, order = model.probability(ego, obj), np.random.default_rng(0).permutation(COUNT)
    assert np.median(together) > 0.01
    np.testing.assert_allclose(model.probability(ego, obj[order]), together[order], atol=2e-6)
    alone = [model.probability(ego[index], obj[index]) for index in range(0, COUNT, 20)]
    np.testing.assert_allclose(alone, together[::20], atol=1e-5)
    broad = States(*(field[:140] for field in smooth)).for_jaxrisk()
    np.testing.assert_allclose(model.probability(*broad), together[:140], atol=2e-6)


@pytest.mark.slow
def test_leading_axes_broadcast_under_strict_promotion(table_model, car):
    ego = jaxrisk.EgoState(np.zeros((2, 1, 3)), [[5.0], [9.0]])
    obj = jaxrisk.ObjectState(*draw("broad", 3, car, car))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        risk, gradient = table_model.risk_and_grad(ego, obj)
    assert [part.shape for part in (risk, *gradient)] == [(2, 3), (2, 3, 4), (2, 3), (2, 3, 3)]
    assert abs(gradient.object_mean[..., :2]).max() > 100
    np.testing.assert_allclose(gradient.ego_pose[..., :2], -gradient.object_mean[..., :2])
    assert table_model.shares(ego, obj[:0]).shape == (2, 0, 3, 3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["circles", "rectangles"])
def test_scores_and_their_derivatives_trace_under_strict_promotion(car, shape):
    def scores(mean):
        ego = jaxrisk.EgoState(np.zeros((3, 3)), 1.0)
        obj = jaxrisk.ObjectState.from_std(mean, [0.5, 0.2, 0.1, 0.3])
        along = jaxrisk.first_contact(model, ego, obj).total_probability()
        return model.risk(ego, obj).sum() + model.margin(ego, obj).sum() + along

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        model = jaxrisk.build_model(car, car, shape=shape)
        assert jax.eval_shape(jax.grad(scores), np.ones((1, 3, 4), np.float32)).shape == (1, 3, 4)
        assert jaxrisk.monte_carlo(model, EGO, OBJ, samples=1000).risk > 0


@pytest.mark.slow
def test_ego_uncertainty_adds_to_the_objects(table_model, car):
    states, extra = draw("broad", 3, car, car), np.array([[2.0, -0.5], [-0.5, 0.3]])
    uncertain = table_model.probability(
        jaxrisk.EgoState([0, 0, 1], 0, extra), jaxrisk.ObjectState(*states)
    )
    assert uncertain.max() > 0.01
    summed = jaxrisk.ObjectState(*states._replace(position_cov=states.position_cov + extra))
    np.testing.assert_allclose(
        uncertain, table_model.probability(jaxrisk.EgoState([0, 0, 1], 0), summed), atol=1e-6
    )


REFUSED = {
    "severity must be of type": lambda: jaxrisk.build_model(CAR, CAR, severity=lambda *_: 1),
    "integrator must be an instance, not the class": lambda: jaxrisk.build_model(
        CAR, CAR, integrator=jaxrisk.Tables
    ),
    "ego must be of type EgoState": lambda: jaxrisk.build_model(CAR, CAR).risk(OBJ, EGO),
    r"broadcast: ego \[3\], obj \[2\]": lambda: jaxrisk.build_model(CAR, CAR).risk(
        jaxrisk.EgoState([0, 0, 0], [1, 2, 3]), TWO
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
