"""True rectangles: against an independent reference, and the laws that any right answer obeys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import jaxrisk
from benchmarks.regimes import States, draw, join, rotation
from benchmarks.tails import true_probabilities
from tests.jaxrisk.oracle import CAR
from tests.jaxrisk.rows import (
    NAMES,
    awkward_rows,
    differences,
    flat,
    natural_steps,
    risk,
    value_and_gradient,
)
from tests.jaxrisk.tails import (
    COUNT,
    assert_right_down_to_the_smallest,
    build,
    filled,
    states_of,
    tail_states,
    true_risks,
    true_tail_shares,
)

SIZES = {"cars": (CAR, CAR), "truck": (CAR, (16.0, 2.5, 3)), "walker": (CAR, (0.6, 0.5, 3))}
PAIR_WEIGHTS = np.array([[5.0, 9, 1], [7, 2, 3], [1, 4, 6]])


@pytest.fixture(scope="module")
def states():
    return tail_states("rectangles")


@pytest.fixture(scope="module")
def smooth(states, rectangles):
    """Without the narrowest states, whose value moves with the last bit of a float32 position."""
    wide = np.linalg.eigvalsh(states.position_cov)[:, 0] > 0.02**2
    kept = States(*(filled(field[wide]) for field in states))
    # Tests compare two probabilities of these, which would also agree if both were 0 or NaN.
    assert rectangles.probability(*kept.for_jaxrisk()).min() > 0
    return kept


@pytest.mark.parametrize(
    "name", ["cars", *(pytest.param(name, marks=pytest.mark.slow) for name in ("truck", "walker"))]
)
def test_probability_matches_the_oracle(name):
    states = tail_states("rectangles", SIZES[name])
    found = build("rectangles", SIZES[name]).probability(*states.for_jaxrisk())
    true = true_probabilities("rectangles", SIZES[name], states, power=18)
    assert_right_down_to_the_smallest(found, true, rtol=0.02)


@pytest.mark.slow
@pytest.mark.optimized
def test_shares_match_the_oracle_and_add_up_to_the_probability(rectangles, states):
    found, true = rectangles.shares(*states.for_jaxrisk()), true_tail_shares("rectangles", states)
    np.testing.assert_allclose(
        found.sum((1, 2)), rectangles.probability(*states.for_jaxrisk()), rtol=1e-4
    )
    np.testing.assert_allclose(
        *(each / each.sum((1, 2), keepdims=True) for each in (found, true)), atol=0.02
    )


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("sizes", "mean", "std", "allowed"),
    [
        (((4.33, 1.98, 3), (4.45, 2.1, 3)), [4.433, -1.375, 1.24, 5], [0.776, 0.289, 0.161], 0.05),
        (
            ((4.54, 2.04, 3), (4.72, 1.89, 3)),
            [-5.903, -3.309, -0.277, 5],
            [4.509, 0.474, 0.212],
            0.1,
        ),
    ],
    ids=["side on", "a long ellipse"],
)
def test_shares_hold_where_contacts_lie_at_two_corners(sizes, mean, std, allowed):
    means = mean + np.random.default_rng(0).normal(0, 0.01, (12, 4))
    cov = rotation(means[:, 2]) * np.square(std[:2]) @ rotation(means[:, 2]).mT
    states = States(means, cov, np.full(12, std[2]), np.ones(12))
    found = build("rectangles", sizes).shares(*states.for_jaxrisk())
    true = true_tail_shares("rectangles", states, sizes, 14)
    np.testing.assert_allclose(
        *(each / each.sum((1, 2), keepdims=True) for each in (found, true)), atol=allowed
    )


@pytest.mark.slow
def test_rectangles_never_exceed_the_circles_that_cover_them(rectangles, model, states):
    found, cover = (each.probability(*states.for_jaxrisk()) for each in (rectangles, model))
    np.testing.assert_array_less(found, cover * 1.001)
    assert (cover / found).max() > 100


def test_a_half_turn_of_either_vehicle_changes_nothing(rectangles, smooth):
    ego, obj = smooth.for_jaxrisk()
    turned_ego = jaxrisk.EgoState(filled([[0, 0, np.pi]]), 10.0)
    turned_obj = smooth._replace(mean=smooth.mean + np.array([0, 0, np.pi, 0])).for_jaxrisk()[1]
    for pair in ((turned_ego, obj), (ego, turned_obj), (turned_ego, turned_obj)):
        np.testing.assert_allclose(
            rectangles.probability(*pair), rectangles.probability(ego, obj), rtol=2e-3
        )


@pytest.mark.parametrize(
    "side", range(4), ids=["ego length", "ego width", "object length", "object width"]
)
def test_probability_grows_with_size_and_no_size_recompiles(rectangles, states, side, kernels_made):
    found = [rectangles.probability(*states.for_jaxrisk())]
    before = kernels_made()
    for growth in (0.05, 0.3, 2.0):
        first, second = np.array([CAR[:2], CAR[:2]]) + growth * np.eye(4)[side].reshape(2, 2)
        found.append(
            build("rectangles", ((*first, 3), (*second, 3))).probability(*states.for_jaxrisk())
        )
    growths = np.array(found[1:]) / found[:-1]
    assert growths.min() > 0.999
    assert (growths.prod(0) > 1.5).sum() > COUNT / 4
    assert kernels_made() == before


@pytest.mark.parametrize("quarters", range(-1, 3))
def test_aligned_with_a_sure_heading_is_a_product_of_two_normal_intervals(rectangles, quarters):
    rng, half = np.random.default_rng(0), np.array([3.6, 3.6] if quarters % 2 else [5.0, 2.2])
    std = np.exp(rng.uniform(np.log(0.03), np.log(3), (COUNT, 2)))
    distance = abs(half + std * rng.uniform(-2, 4, (COUNT, 2)))
    true = (norm.sf(distance - half, 0, std) - norm.sf(distance + half, 0, std)).prod(1)
    mean = np.c_[distance * rng.choice([-1, 1], (COUNT, 2)), filled([[quarters * np.pi / 2, 5]])]
    found = rectangles.probability(*states_of(mean, np.c_[std, filled([[0, 1]])]).for_jaxrisk())
    assert true.min() < 1e-5
    np.testing.assert_allclose(found, true, rtol=2e-3)


def test_stds_of_zero_tell_whether_the_outlines_overlap(rectangles):
    corner = 2.5 + (2.5 + 1.1) * np.sqrt(0.5)
    touching = [[0, 0, 0], [4.99, 2.19, 0], [3.59, -3.59, np.pi / 2], [corner - 0.01, 1, np.pi / 4]]
    apart = [[5.01, 0, 0], [0, 2.21, np.pi], [3.61, 0, np.pi / 2], [corner + 0.01, 1, np.pi / 4]]
    found = rectangles.probability(
        *states_of(np.c_[touching + apart, np.ones(8)], np.zeros(4)).for_jaxrisk()
    )
    np.testing.assert_allclose(found[:4], 1, rtol=1e-5)
    assert found[4:8].max() < 1e-12


def test_one_std_of_zero_leaves_one_normal_interval(rectangles):
    gaps = np.linspace(-2, 4.7, COUNT)
    states = states_of(np.c_[filled([3.0]), 2.2 + 0.2 * gaps, filled([[0, 5]])], [0, 0.2, 0, 0])
    np.testing.assert_allclose(
        rectangles.probability(*states.for_jaxrisk()), norm.sf(gaps), rtol=2e-3
    )


@pytest.mark.parametrize("heading_std", [5.0, 1e3])
def test_an_unknown_heading_is_uniform(rectangles, heading_std):
    means = [
        [x, y, 0.7, 5] for x, y in [(3, 2), (0, 3.5), (0, 4.4), (5.8, 0), (4.9, 3.1), (-6.2, 0.5)]
    ]
    # Rectangles repeat after a half turn, so a std of 2 rad is uniform to 1e-3.
    known = States(*(field[:6] for field in states_of(means, [0.25, 0.2, 2, 1])))
    found = rectangles.probability(*states_of(means, [0.25, 0.2, heading_std, 1]).for_jaxrisk())
    np.testing.assert_allclose(
        found[:6], true_probabilities("rectangles", (CAR, CAR), known), rtol=0.02
    )


def test_map_coordinates_change_nothing(rectangles, smooth):
    pose = np.random.default_rng(0).uniform([-5e6, -5e6, -7], [5e6, 5e6, 7], (COUNT, 3))
    turn, mean = rotation(pose[:, 2]), smooth.mean.copy()
    mean[:, :2] = (turn @ mean[:, :2, None])[..., 0]
    mean[:, :3] += pose
    obj = jaxrisk.ObjectState(mean, turn @ smooth.position_cov @ turn.mT, *smooth[2:])
    found = rectangles.probability(jaxrisk.EgoState(pose, 10.0), obj)
    np.testing.assert_allclose(found, rectangles.probability(*smooth.for_jaxrisk()), rtol=5e-3)


@pytest.mark.slow
def test_mixtures_masks_the_egos_covariance_and_sizes_as_arrays_work_together(
    car, rectangles, smooth
):
    longer, second = np.arange(COUNT) % 2 == 1, np.arange(COUNT) % 3 > 0
    model = jaxrisk.build_model(
        car, jaxrisk.Vehicle(np.where(longer, 5.3, 5), 2.2, circles=3), shape="rectangles"
    )
    moved = smooth._replace(mean=smooth.mean * [0.99, 0.99, 1, 1])
    modes = jaxrisk.ObjectState(
        np.stack([smooth.mean, np.where(second[:, None], moved.mean, np.nan)], 1),
        0.6 * smooth.position_cov[:, None],
        smooth.heading_std[:, None],
        1.0,
        valid=np.c_[np.ones(COUNT, bool), second],
    )
    ego = jaxrisk.EgoState(np.zeros(3), 10.0, 0.4 * smooth.position_cov)

    def expected(each):
        first, other = (each.probability(*states.for_jaxrisk()) for states in (smooth, moved))
        return 0.3 * first + 0.7 * second * other

    np.testing.assert_allclose(
        model.probability(ego, jaxrisk.Mixture(modes, [0.3, 0.7])),
        np.where(longer, expected(build("rectangles", (CAR, (5.3, 2.2, 3)))), expected(rectangles)),
        rtol=2e-3,
    )


def _injury(heading, speed):
    return expit(-7.654 + 0.041 * 3.6 * abs(10 - speed * np.exp(1j * heading)) + 0.021 * 39)


# Each of ours beside the same in NumPy, for an ego at 10 m/s and a reduced mass of 500 kg.
SEVERITIES = {
    "kinetic energy": (
        jaxrisk.KineticEnergy(PAIR_WEIGHTS, "head_on"),
        lambda _, speed: np.multiply.outer(250 * (100 + speed**2), PAIR_WEIGHTS),
    ),
    "injury": (jaxrisk.InjuryProbability("car_driver"), _injury),
    "custom": (
        jaxrisk.CustomSeverity(
            lambda heading, ego, speed: PAIR_WEIGHTS * (2 + jnp.sin(heading)) * (ego + speed**2),
            speed_nodes=8,
        ),
        lambda heading, speed: np.multiply.outer(
            (2 + np.sin(heading)) * (10 + speed**2), PAIR_WEIGHTS
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEVERITIES)
def test_each_severity_matches_the_oracle_in_the_tail_too(rectangles, states, name):
    severity, reference = SEVERITIES[name]
    found = rectangles.with_severity(severity).risk(*states.for_jaxrisk())
    np.testing.assert_allclose(
        found, true_risks("rectangles", states, reference, power=15), rtol=0.05
    )


@pytest.mark.slow
def test_awkward_states_stay_finite(rectangles):
    rows = awkward_rows()
    for batch in np.resize(rows, (-(-len(rows) // COUNT), COUNT, len(NAMES))):
        value, gradient = value_and_gradient(rectangles, batch)
        assert value.min() >= 0
        assert np.isfinite(value).all()
        assert np.isfinite(gradient).all()


def _states_to_differentiate(car):
    """Random ones, then parallel and perpendicular ones (a kink in the outline), then deep in."""
    means = [
        [1, 2.5, 0, 5],
        [5.2, 0.5, np.pi, 5],
        [3.8, 1, np.pi / 2, 5],
        [0.5, 3, 0, 5],
        [0.3, 0.2, 0.4, 5],
    ]
    chosen = States(*(field[:5] for field in states_of(means, [0.3, 0.2, 0.05, 1])))
    drawn = (draw(regime, 2, car, car, seed=6) for regime in ("broad", "forecast", "tracked"))
    return join(*(each._replace(mean=each.mean * [0.85, 0.85, 1, 1]) for each in drawn), chosen)


def _assert_close_for_each_state(found, expected, tolerance):
    found, expected = (np.reshape(each, (len(each), -1)) for each in (found, expected))
    scale = abs(expected).max(1, keepdims=True)
    assert 0 < scale.min() <= scale.max() < np.inf
    np.testing.assert_allclose(found / scale, expected / scale, atol=tolerance)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("severity", "finer", "tolerance"),
    [(jaxrisk.ImpactEnergy, None, 0.01), (jaxrisk.KineticEnergy, jaxrisk.Slices(16), 0.03)],
    ids=["closed form", "with shares"],
)
def test_gradient_and_hessian_match_finite_differences(severity, finer, tolerance):
    car = jaxrisk.Vehicle(5.0, 2.2, circles=3)
    # Differences would magnify the small error in the default's shares, so they are taken of finer
    # slices.
    model, fine = (
        jaxrisk.build_model(car, car, shape="rectangles", severity=severity(), integrator=each)
        for each in (None, finer)
    )
    states, step = _states_to_differentiate(car), 0.05
    rows, steps = flat(states), natural_steps(states)

    def in_batches(moved):
        parts = [value_and_gradient(fine, batch) for batch in moved.reshape(-1, *rows.shape)]
        return np.concatenate([np.c_[value, gradient] for value, gradient in parts])

    slopes = differences(in_batches, rows, step * steps) / step
    _assert_close_for_each_state(
        value_and_gradient(model, rows)[1] * steps, slopes[..., 0], tolerance
    )
    hessian = jax.jit(jax.vmap(jax.hessian(risk, 1), (None, 0)))(model, rows)
    _assert_close_for_each_state(
        hessian * steps[:, :, None] * steps[:, None], slopes[..., 1:] * steps[:, None], 0.03
    )


@pytest.mark.parametrize("integrator", [jaxrisk.Tables(), jaxrisk.Polar()], ids=["Tables", "Polar"])
def test_an_integrator_for_circles_is_refused_by_name(car, integrator):
    with pytest.raises(
        ValueError, match=f"{type(integrator).__name__} serves only circles.*rectangles"
    ):
        jaxrisk.build_model(car, car, shape="rectangles", integrator=integrator)


def test_a_model_names_its_shape_and_an_unknown_one_is_refused(car, model, rectangles):
    assert (model.shape, rectangles.with_severity(jaxrisk.ImpactEnergy()).shape) == (
        "circles",
        "rectangles",
    )
    assert "shape='rectangles'" in repr(rectangles)
    with pytest.raises(ValueError, match="shape must be one of"):
        jaxrisk.build_model(car, car, shape="boxes")
