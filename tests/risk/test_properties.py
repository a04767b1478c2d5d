import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import REGIMES, States, draw, join, rotation

COUNT = 560


@pytest.fixture(scope="module")
def states(car):
    return join(*(draw(regime, COUNT // len(REGIMES), car, car, seed=4) for regime in REGIMES))


@pytest.fixture(scope="module")
def smooth(car):
    """Without the narrowest states, whose value moves visibly with the last bit of a float32 position."""
    return join(
        *(draw(regime, COUNT // 4, car, car, seed=5) for regime in ("broad", "forecast", "tracked", "spinning"))
    )


def test_probability_and_risk_keep_their_bounds(model, states):
    for shrink in (1, 0.3):
        ego, obj = states._replace(mean=states.mean * [shrink, shrink, 1, 1]).for_jaxrisk()
        probability, shares = model.probability(ego, obj), model.shares(ego, obj)
        assert 0 <= probability.min() <= probability.max() <= 1
        assert shares.min() >= 0
        assert model.risk_and_grad(ego, obj)[0].min() >= 0
        np.testing.assert_allclose(shares.sum((1, 2)), probability, atol=1e-6)


@pytest.mark.parametrize(("signs", "turn", "flip"), [((1, -1), 0, ()), ((-1, 1), np.pi, (1,)), ((1, 1), np.pi, (2,))])
def test_mirror_symmetries(model, smooth, signs, turn, flip):
    mean = smooth.mean * [*signs, np.prod(signs), 1] + [0, 0, turn, 0]
    mirrored = smooth._replace(mean=mean, position_cov=smooth.position_cov * np.outer(signs, signs))
    off = abs(np.flip(model.shares(*mirrored.for_jaxrisk()), flip) - model.shares(*smooth.for_jaxrisk())).max((1, 2))
    assert np.quantile(off, 0.98) < 2e-5
    # Where two slice directions are equally good, rounding may pick either.
    assert off.max() < 1e-3


@pytest.mark.parametrize("turns", [1, -3, 100_000])
def test_whole_turns_change_nothing(model, smooth, turns):
    ego, obj = smooth._replace(mean=smooth.mean + np.array([0, 0, 2 * np.pi * turns, 0])).for_jaxrisk()
    ego = jaxrisk.EgoState(np.tile([0, 0, -4 * np.pi * turns], (COUNT, 1)), 10.0)
    np.testing.assert_allclose(model.shares(ego, obj), model.shares(*smooth.for_jaxrisk()), atol=2e-4)


@pytest.mark.parametrize("reach", [50.0, 5e6])
def test_turning_and_moving_the_scene_changes_nothing(model, smooth, reach):
    pose = np.random.default_rng(0).uniform([-reach, -reach, -7], [reach, reach, 7], (COUNT, 3))
    turn, mean = rotation(pose[:, 2]), smooth.mean.copy()
    mean[:, :2] = (turn @ mean[:, :2, None])[..., 0]
    mean[:, :3] += pose
    ego, obj = (
        jaxrisk.EgoState(pose, 10.0),
        jaxrisk.ObjectState(mean, turn @ smooth.position_cov @ turn.mT, *smooth[2:]),
    )
    np.testing.assert_allclose(model.shares(ego, obj), model.shares(*smooth.for_jaxrisk()), atol=2e-4)


def test_map_coordinates_stay_exact_as_constants_under_jit(table_model):
    def probability(origin):
        ego = jaxrisk.EgoState([origin + 0.2, origin, 0], 0)
        now = jaxrisk.ObjectState.from_std([origin - 0.1, origin + 3.1, 0, 3.3], [0.8, 0.8, 0.1, 0.1])
        return jax.jit(lambda times: table_model.probability(ego, jaxrisk.constant_velocity_forecast(now, times)))(
            jnp.arange(3.0)
        )

    np.testing.assert_allclose(probability(5e6), probability(0.0), atol=1e-5)


def test_a_state_scores_the_same_alone_and_in_any_batch(model, smooth):
    ego, obj = smooth.for_jaxrisk()
    together, order = model.probability(ego, obj), np.random.default_rng(0).permutation(COUNT)
    np.testing.assert_allclose(model.probability(ego, obj[order]), together[order], atol=2e-6)
    alone = [model.probability(ego[index], obj[index]) for index in range(0, COUNT, 20)]
    np.testing.assert_allclose(alone, together[::20], atol=1e-5)
    broad = States(*(field[:140] for field in smooth)).for_jaxrisk()
    np.testing.assert_allclose(model.probability(*broad), together[:140], atol=2e-6)


@pytest.mark.parametrize(
    "severity", [jaxrisk.KineticEnergy(), jaxrisk.InjuryProbability("cyclist")], ids=["energy", "injury"]
)
def test_large_batches_repeat_small_ones(car, severity):
    """Compilers split large arrays into tiles, and have got the later ones wrong."""
    model = jaxrisk.build_model(car, car, severity=severity, integrator=jaxrisk.Tables(1.5, 0.7))
    # Most are far away, which keeps this quick without changing the program.
    states = draw("broad", 1001, car, car)
    states = states._replace(position_cov=states.position_cov + 2 * np.eye(2), heading_std=states.heading_std + 0.2)
    states.mean[40:, 0] += 100
    ego, obj = join(*[states] * (6 if severity.uses_heading else 40)).for_jaxrisk()

    def risk(obj):
        values = model.risk(ego, obj)
        return values.sum(), values

    gradient, values = jax.jit(jax.grad(risk, has_aux=True))(obj)
    for found in (values, model.shares(ego, obj), gradient.mean, gradient.heading_std, gradient.speed_std):
        repeats = np.reshape(found, (-1, 1001, *found.shape[1:]))
        assert repeats[0].any()
        np.testing.assert_allclose(repeats, np.broadcast_to(repeats[0], repeats.shape), atol=1e-4 * abs(repeats).max())


def test_leading_axes_broadcast_under_strict_promotion(table_model, car):
    ego = jaxrisk.EgoState(np.zeros((2, 1, 3)), [[5.0], [9.0]])
    obj = jaxrisk.ObjectState(*draw("broad", 3, car, car))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        risk, gradient = table_model.risk_and_grad(ego, obj)
    assert [part.shape for part in (risk, *gradient)] == [(2, 3), (2, 3, 4), (2, 3), (2, 3, 3)]
    np.testing.assert_allclose(gradient.ego_pose[..., :2], -gradient.object_mean[..., :2])
    assert table_model.shares(ego, obj[:0]).shape == (2, 0, 3, 3)


def test_ego_uncertainty_adds_to_the_objects(table_model, car):
    states, extra = draw("broad", 3, car, car), np.array([[2.0, -0.5], [-0.5, 0.3]])
    uncertain = table_model.probability(jaxrisk.EgoState([0, 0, 1], 0, extra), jaxrisk.ObjectState(*states))
    summed = jaxrisk.ObjectState(*states._replace(position_cov=states.position_cov + extra))
    np.testing.assert_allclose(uncertain, table_model.probability(jaxrisk.EgoState([0, 0, 1], 0), summed), atol=1e-6)


def test_std_in_the_objects_frame_turns_with_it():
    obj = jaxrisk.ObjectState.from_std([0, 0, 0.5, 0], [2.0, 0.5, 0.1, 1], 0.3, frame="object")
    np.testing.assert_allclose(obj.position_cov, rotation(0.5) @ [[4, 0.3], [0.3, 0.25]] @ rotation(0.5).T, atol=1e-6)


def test_models_and_states_are_immutable_and_picklable(table_model):
    mean = np.array([4.0, 0, 0, 1], np.float32)
    ego, obj = jaxrisk.EgoState([0, 0, 0], 5), jaxrisk.ObjectState.from_std(mean, [1, 1, 1, 1])
    mean[0] = 100
    with pytest.raises(AttributeError):
        obj.mean = mean
    assert pickle.loads(pickle.dumps(table_model)).risk(ego, obj) == table_model.risk(ego, obj) > 0
    assert all(len(repr(thing)) < 300 for thing in (table_model, ego, obj))


def test_importing_loads_no_extra_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxrisk, planners;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "print(*{'matplotlib', 'commonroad', 'casadi', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "\n"
