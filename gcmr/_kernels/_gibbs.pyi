from .._support.types import Array

class Chain:
    def __init__(
        self, z: Array, orders: Array, edges: Array, firsts: Array, prior: Array, key: int
    ) -> None: ...
    def scan(self, roots: Array) -> None: ...
