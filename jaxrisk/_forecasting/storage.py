"""The file of a forecaster: JSON with a version, and a network for each kind."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk._forecasting.kinds import KINDS
from jaxrisk._forecasting.network import SHAPES, Network

_FORMAT = "jaxrisk.KinematicForecaster"
_VERSION = 1
# In bytes: a hundred times a real file.
_LARGEST_FILE = 10_000_000


def _layers(network: Network) -> dict[str, list]:
    return {name: np.asarray(array, float).tolist() for name, array in network._asdict().items()}


def as_text(networks: dict[str, Network]) -> str:
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "networks": {kind: _layers(network) for kind, network in networks.items()},
    }
    try:
        return json.dumps(content, allow_nan=False, separators=(",", ":")) + "\n"
    except ValueError:
        raise ValueError(
            "the forecaster holds a number that is not finite, and is not saved"
        ) from None


def write(path: str | os.PathLike[str], networks: dict[str, Network]) -> None:
    """Save the networks. An older file stays whole until the new one is."""
    path = Path(path)
    text = as_text(networks)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        # The error names the caller's file, and not the partial one.
        raise type(error)(error.errno, error.strerror, str(path)) from None


def _network(kind: str, layers: Any) -> Network:
    arrays = []
    for name, shape in SHAPES._asdict().items():
        try:
            array = np.array(layers[name], float)
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"it is damaged: {kind} has no array {name}") from None
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(
                f"it is damaged: {name} of {kind} must be finite, with shape {list(shape)}"
            )
        arrays.append(array)
    return Network(*arrays)


def from_text(text: str | bytes, kinds: tuple[str, ...] = KINDS) -> dict[str, Network]:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("it is not a saved forecaster, or is cut short: it is not JSON") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"it is not a saved forecaster: its format is not {_FORMAT}")
    if content.get("version") != _VERSION:
        raise ValueError(
            f"it has version {content.get('version')!r}, and this jaxrisk reads {_VERSION}: "
            "upgrade jaxrisk"
        )
    networks = content.get("networks")
    if not isinstance(networks, dict):
        networks = {}
    return {kind: _network(kind, networks.get(kind)) for kind in kinds}


def read(path: str | os.PathLike[str]) -> dict[str, Network]:
    with open(path, "rb") as file:
        text = file.read(_LARGEST_FILE)
    try:
        return from_text(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
