"""The paper's tables, against circles that are placed one by one."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk

CAR, VAN = jaxrisk.Vehicle(4.5, 1.8, circles=3), jaxrisk.Vehicle(5.5, 2.0, circles=2)


def test_each_piece_shares_a_contact_among_the_circles_that_touch():
    table = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), jaxrisk.interval_table(CAR, VAN, 9, 12)
    )
    assert table.shares.shape == (108, 13, 3, 2)
    headings = table.cuts[:, :-1] + 0.37 * np.diff(table.cuts)
    arms = np.exp(1j * headings)[..., None, None] * [1.375, -1.375]
    centres = (table.position @ [1, 1j])[:, None, None, None] + arms
    touches = abs(centres - np.c_[[1.5, 0, -1.5]]) < (np.hypot(1.5, 1.8) + np.hypot(2.75, 2)) / 2
    true = touches / np.maximum(touches.sum((2, 3), keepdims=True), 1)
    is_wide = np.diff(table.cuts) > 1e-3
    np.testing.assert_allclose(table.shares[is_wide], true[is_wide], atol=1e-6)
    radius = np.hypot(*table.position.T).max()
    assert table.area.sum() == pytest.approx(np.pi * radius**2, rel=1e-5)


def test_it_sums_to_polars_shares():
    table = jaxrisk.interval_table(CAR, VAN, radial=15, angular=30)
    mass = table.area * norm.pdf(table.position, [3, -1], [1.5, 1.2]).prod(-1)
    within = sum(np.diff(norm.cdf(table.cuts + 2 * np.pi * turn, 0.2, 0.7)) for turn in (-1, 0, 1))
    model = jaxrisk.build_model(CAR, VAN, integrator=jaxrisk.Polar(15, 30))
    state = jaxrisk.ObjectState.from_std([3, -1, 0.2, 5], [1.5, 1.2, 0.7, 1])
    shares = model.shares(jaxrisk.EgoState([0, 0, 0], 10), state)
    np.testing.assert_allclose(np.einsum("n,np,npeo->eo", mass, within, table.shares), shares, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CAR, "van"), "obj must be"),
        ((CAR, VAN, 1), "radial"),
        ((CAR, VAN, 20, 2.5), "angular"),
        ((CAR, VAN, 3000, 3000), "use fewer nodes"),
        ((CAR, jaxrisk.Vehicle([4.0, 5.0], 2.0, circles=2)), "one plain number"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxrisk.interval_table(*arguments)
