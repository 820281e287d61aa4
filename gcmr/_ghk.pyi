from ._support.types import Array

TILE: int
MOST_RANK: int

def instruction_sets() -> list[str]: ...
def use_instruction_set(name: str) -> None: ...
def logit_scores(logits: Array) -> Array: ...
def decays(x: Array) -> Array: ...
def count_intervals(y: Array, mean: Array, k: Array) -> Array: ...
def integrate_factors(
    rule: object,
    edges: Array,
    inner_edges: Array | None,
    ends: Array,
    loadings: Array,
    features: Array,
    with_slopes: bool,
    moves: Array | None = None,
    turns: Array | None = None,
    weights: Array | None = None,
) -> list[Array] | None: ...

class Draws:
    n_draws: int
    key: int
    steps: Array
    def __init__(self, steps: Array, generators: Array, key: int, n_draws: int) -> None: ...
    def uniforms(self) -> Array: ...

class ChainSampler:
    def __init__(
        self,
        draws: Draws,
        edges: Array,
        moves: Array,
        transitions: Array,
        loadings: Array,
        gains: Array,
    ) -> None: ...
    def forward(self, segments: range, tiles: range, log_weights: Array) -> None: ...
    def reverse(
        self, segments: range, tiles: range, seeds: Array, state_bar: Array, is_both: bool = False
    ) -> Array: ...

class BlockSampler:
    def __init__(self, draws: Draws, coefs: Array) -> None: ...
    def forward(
        self, tiles: range, log_weights: Array, latent: Array | None = None, revisit: bool = False
    ) -> None: ...
    def reverse(self, tiles: range, seeds: Array) -> tuple[Array, Array]: ...

class SparseSampler:
    def __init__(
        self,
        draws: Draws,
        edges: Array,
        starts: Array,
        rows: Array,
        factor: Array,
        scales: tuple[Array, Array],
        is_read: Array,
        slots: tuple[Array, Array],
    ) -> None: ...
    def forward(self, tile: int, log_weights: Array | None) -> Array: ...
    def reverse(self, tile: int, seeds: Array) -> tuple[Array, Array]: ...
