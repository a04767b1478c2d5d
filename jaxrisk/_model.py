"""The risk between one kind of ego and one kind of object."""

import functools
import math
from collections.abc import Callable
from dataclasses import field
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import PyTree
from jaxrisk._base.compiling import chunk_size, wide_jit
from jaxrisk._base.internals import is_traced
from jaxrisk._base.padding import Batch, run_score
from jaxrisk._base.pytree import assign, pytree, static, unchecked_replace
from jaxrisk._ego_heading import over_ego_heading, to_first_order
from jaxrisk._expectation import integrals_per_state, risk_and_total, total_probability
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.shapes import shape_named
from jaxrisk._integrators.base import Engine
from jaxrisk._integrators.choices import Integrator, build_engine
from jaxrisk._integrators.derivatives import each_pair
from jaxrisk._margin import LARGEST_MARGIN, blended_margin, distance_to_contact, margin_of_mixture
from jaxrisk._scene import Scene, leading_shape, make_scene
from jaxrisk._severities.base import Severity
from jaxrisk._severities.kinetic_energy import KineticEnergy
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle

# What a method computes: arrays [...] from a model, the ego and the object.
Quantity: TypeAlias = Callable[["Model", EgoState, ObjectState | Mixture], PyTree]


class RiskGradient(NamedTuple):
    """Derivatives of each state's risk in that state's own inputs.

    Attributes:
        object_mean: The derivatives in x, y, heading and speed, with shape [..., 4], or
            [..., modes, 4] for a mixture.
        ego_speed: The derivative in the ego's speed, with shape [...].
        ego_pose: The derivatives in the ego's x, y and heading, with shape [..., 3].
    """

    object_mean: jax.Array
    ego_speed: jax.Array
    ego_pose: jax.Array


@pytree
class Model:
    """Two vehicles, their shape, a severity and a built integrator. Make one with `build_model`.

    The leading axes of the states, and of vehicle sizes given as arrays, broadcast. Every method is
    compiled, and works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.
    """

    ego: Vehicle = field(init=False)
    obj: Vehicle = field(init=False)
    severity: Severity = field(init=False)
    _engine: Engine = field(init=False)
    _shape: Shape = static(init=False)

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError(
            "make a Model with jaxrisk.build_model, and change its severity with with_severity"
        )

    def risk(self, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
        """The expected severity, with shape [...], in the severity's unit: joules by default.

        risk = Σ share · E[severity], over the circle pairs.
        """
        return self._run(_risk, ego, obj)

    def probability(self, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
        """The probability that the two vehicles are in contact, with shape [...]."""
        return self._run(_probability, ego, obj, with_severity=False)

    def margin(self, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
        """How far the object is from contact, in standard deviations, with shape [...].

        From −3 to 5 it is −Φ⁻¹(probability), so probability ≤ ε is margin ≥ Φ⁻¹(1 − ε). Beyond, it
        passes into the signed distance to contact in stds. Its gradient therefore leads out from
        deep inside another vehicle, and is alive far away. It is at most 1e9, which is the margin
        of a missing state.
        """
        return self._run(_margin, ego, obj, with_severity=False)

    def shares(self, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
        """The probability, with each contact split evenly among the circle pairs that touch.

        share = E[1(the pair touches) / number of pairs that touch], with shape
        [..., ego circles, object circles].
        """
        return self._run(_shares, ego, obj, with_severity=False)

    def risk_and_grad(
        self, ego: EgoState, obj: ObjectState | Mixture
    ) -> tuple[jax.Array, RiskGradient]:
        """The risk, and its derivatives in the object's mean and in the ego's speed and pose."""
        return self._run(risk_and_gradient, ego, obj)

    def with_severity(self, severity: Severity) -> "Model":
        """The same model with another severity. Nothing is rebuilt."""
        checks.instance("severity", severity, Severity)
        severity._check(self._circles)
        return unchecked_replace(self, severity=severity)

    @property
    def shape(self) -> str:
        """What counts as a contact: that of "circles" or of "rectangles"."""
        return self._shape.name

    @property
    def _circles(self) -> tuple[int, int]:
        return self.ego.circles, self.obj.circles

    @property
    def _may_fail(self) -> bool:
        """Whether states that are well formed in themselves can still be wrong for this model."""
        return not self._engine.resolves_all or self.severity._may_fail

    def _require_gaussian(self, reason: str) -> None:
        if not self._engine.is_gaussian:
            raise ValueError(
                f"{reason}, so it cannot take Polar with a density or heading distribution of yours"
            )

    def _scene(self, ego: EgoState, obj: ObjectState | Mixture) -> Scene:
        return make_scene((self.ego, self.obj), ego, obj)

    def _engine_for(self, scene: Scene) -> Engine:
        pose = scene.poses.encounter.pose
        is_independent = pose.regression_x is None and scene.ego_heading_std is None
        return self._engine if is_independent else self._engine.for_correlated_states()

    def _run(
        self,
        quantity: Quantity,
        ego: EgoState,
        obj: ObjectState | Mixture,
        *,
        with_severity: bool = True,
    ) -> PyTree:
        """Check the states, compute the quantity, and name any fault that its values show."""
        checks.instance("ego", ego, EgoState)
        checks.instance("obj", obj, ObjectState, Mixture)
        # What does not read the severity has one program for all of them.
        model = self if with_severity else unchecked_replace(self, severity=None)
        result = _evaluate(quantity, model, ego, obj)
        if self._may_fail and not is_traced(result):
            self._name_faults(jax.tree.leaves(result)[0], ego, obj)
        return result

    def _name_faults(self, values: jax.Array, ego: EgoState, obj: ObjectState | Mixture) -> None:
        """Raise on what shows only when model and states meet."""
        if self._engine.resolves_all and not np.isnan(values).any():
            return
        scene = _compiled(Model._scene, self, ego, obj)
        self._engine.report_unresolved(scene.poses)
        self._blame_severity(values, scene.well_formed)

    def _blame_severity(self, values: jax.Array, well_formed: jax.Array) -> None:
        """Raise if there is a NaN that the input does not explain."""
        if self.severity._may_fail and np.isnan(values).any() and np.all(well_formed):
            message = "the severity function returned a value that is negative or not finite"
            if not self.severity.uses_heading:
                message += ", or it read the heading although uses_heading is False"
            raise ValueError(message)

    def __repr__(self) -> str:
        shape = "" if self.shape == "circles" else f", shape={self.shape!r}"
        return f"Model(ego={self.ego!r}, obj={self.obj!r}, severity={self.severity!r}{shape})"


def build_model(
    ego: Vehicle,
    obj: Vehicle,
    *,
    shape: Literal["circles", "rectangles"] = "circles",
    severity: Severity | None = None,
    integrator: Integrator | None = None,
) -> Model:
    """Precompute what depends on the two vehicles alone.

    Args:
        ego: The automated vehicle.
        obj: The other road user.
        shape: With "circles", as in the paper, a contact is that of the circles which cover the
            vehicles. With "rectangles" it is an overlap of their true outlines, and the circle
            pairs only divide it into shares.
        severity: Any `Severity`. By default it is the paper's `KineticEnergy`.
        integrator: `Tables`, `Slices` or `Polar`. By default each state gets the fastest one that
            is accurate for it.
    """
    checks.instance("ego", ego, Vehicle)
    checks.instance("obj", obj, Vehicle)
    contact_shape = shape_named(shape, (ego.circles, obj.circles))
    model = assign(object.__new__(Model), ego=ego, obj=obj, _shape=contact_shape)
    # The severity is checked first, since building an engine can take long.
    model = model.with_severity(KineticEnergy() if severity is None else severity)
    return assign(model, _engine=build_engine(integrator, contact_shape, ego, obj))


def _risk_and_total(model: Model, scene: Scene, with_total: bool) -> list[jax.Array]:
    """The risk, followed by the probability if that is asked for."""
    engine = model._engine_for(scene)

    def for_sure_ego(turned: Scene) -> jax.Array:
        return risk_and_total(engine, turned, model.severity, model._circles, with_total)

    sums = scene.combine(over_ego_heading(for_sure_ego, model._shape, scene))
    risk, *total = jnp.unstack(sums, axis=-1)
    return [checks.nan_unless(model.severity._is_well_formed(), risk), *total]


def _probability_by_mode(engine: Engine, shape: Shape, scene: Scene) -> jax.Array:
    return over_ego_heading(functools.partial(total_probability, engine), shape, scene)


def _risk(model: Model, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
    (risk,) = _risk_and_total(model, model._scene(ego, obj), with_total=False)
    return risk


def _probability(model: Model, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
    scene = model._scene(ego, obj)
    return scene.combine(_probability_by_mode(model._engine_for(scene), model._shape, scene))


def risk_and_probability(
    model: Model, ego: EgoState, obj: ObjectState | Mixture
) -> list[jax.Array]:
    return _risk_and_total(model, model._scene(ego, obj), with_total=True)


def _margin(model: Model, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
    scene = model._scene(ego, obj)
    encounter = to_first_order(model._shape, scene).poses.encounter
    distance = distance_to_contact(model._shape, encounter)
    engine = model._engine_for(scene).for_margin()
    probability = _probability_by_mode(engine, model._shape, scene)

    margins = blended_margin(probability, distance)
    margins = jnp.where(scene.present, margins, LARGEST_MARGIN)
    margins = checks.nan_unless(scene.well_formed, margins)
    if scene.mode_weights is None:
        return margins
    return margin_of_mixture(margins, scene.mode_weights, axis=0)


def _shares(model: Model, ego: EgoState, obj: ObjectState | Mixture) -> jax.Array:
    scene = model._scene(ego, obj)
    identity = each_pair(scene.present.shape, math.prod(model._circles), scene.speed_std.dtype)
    engine = model._engine_for(scene)

    def for_sure_ego(turned: Scene) -> jax.Array:
        return engine.weighted_sums(turned.poses, identity)

    shares = scene.combine(over_ego_heading(for_sure_ego, model._shape, scene))
    return shares.reshape(shares.shape[:-1] + model._circles)


def risk_and_gradient(
    model: Model, ego: EgoState, obj: ObjectState | Mixture
) -> tuple[jax.Array, RiskGradient]:
    # Once broadcast, each state has inputs of its own, so one backward pass serves them all.
    shape = leading_shape((model.ego, model.obj), ego, obj)
    ego = ego._broadcast_to(shape)
    if isinstance(obj, Mixture):
        state = obj.modes._broadcast_to(shape + obj.modes.shape[-1:])
    else:
        state = obj._broadcast_to(shape)

    def risk_at(object_mean: jax.Array, ego_speed: jax.Array, ego_pose: jax.Array) -> jax.Array:
        moved_ego = unchecked_replace(ego, speed=ego_speed, pose=ego_pose)
        moved_state = unchecked_replace(state, mean=object_mean)
        if isinstance(obj, Mixture):
            return _risk(model, moved_ego, unchecked_replace(obj, modes=moved_state))
        return _risk(model, moved_ego, moved_state)

    risk, pull_back = jax.vjp(risk_at, state.mean, ego.speed, ego.pose)
    return risk, RiskGradient(*pull_back(jnp.ones_like(risk)))


@functools.partial(wide_jit, static_argnums=0)
def _compiled(
    quantity: Quantity, model: Model, ego: EgoState, obj: ObjectState | Mixture
) -> PyTree:
    return quantity(model, ego, obj)


def _evaluate(
    quantity: Quantity, model: Model, ego: EgoState, obj: ObjectState | Mixture
) -> PyTree:
    """The quantity for a batch of any shape, through the scores' entry point."""
    vehicles = (model.ego, model.obj)
    # Sizes and masses may differ from state to state, so they are cut into blocks too.
    sizes, layout = jax.tree.flatten(vehicles)

    def on_block(
        is_real: np.ndarray, ego: EgoState, obj: ObjectState | Mixture, *sizes: jax.Array
    ) -> PyTree:
        if isinstance(obj, Mixture):
            obj = unchecked_replace(obj, modes=obj.modes._masked())
        else:
            obj = obj._masked()
        ego_vehicle, object_vehicle = jax.tree.unflatten(layout, sizes)
        block_model = unchecked_replace(model, ego=ego_vehicle, obj=object_vehicle)
        return _compiled(quantity, block_model, ego._masked(is_real), obj)

    modes = obj.weights.shape[-1] if isinstance(obj, Mixture) else 1
    integrals = modes * integrals_per_state(model._engine, model.severity)
    return run_score(
        on_block,
        [Batch(tree, tree.shape) for tree in (ego, obj, *sizes)],
        leading_shape(vehicles, ego, obj),
        block_size=max(chunk_size(model._engine.block) // integrals, 1),
        unpadded=lambda: _compiled(quantity, model, ego, obj),
        other_inputs=model,
    )
