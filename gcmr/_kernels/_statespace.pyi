from typing import Any

from .._support.types import Array

def innovations(transitions: Array, moves: Array, g: Array) -> tuple[Array, Array, Array, int]: ...
def innovations_reverse(
    transitions: Array,
    moves: Array,
    gains: Array,
    var: Array,
    state_var: Array,
    gains_bar: Array,
    var_bar: Array,
    transitions_bar: Array,
) -> Array: ...
def moments(transitions: Array, moves: Array, gains: Array, var: Array, sites: Array) -> Array: ...
def smooth(
    transitions: Array,
    moves: Array,
    gains: Array,
    var: Array,
    sites: Array,
    seeds: Array | None = None,
    weights: Array | None = None,
) -> tuple[Array, Array, Any]: ...
def filter_rows(
    transitions: Array, moves: Array, gains: Array, var: Array, bounds: Array
) -> Array: ...
def whiten(transitions: Array, moves: Array, gains: Array, z: Array) -> tuple[Array, Array]: ...
def whiten_reverse(
    transitions: Array, moves: Array, gains: Array, e: Array, f: Array, e_bar: Array
) -> tuple[Array, Array]: ...
def colour(transitions: Array, moves: Array, gains: Array, var: Array, noise: Array) -> None: ...
def arma_autocorrelations(ar: Array, ma: Array, count: int) -> Array: ...
