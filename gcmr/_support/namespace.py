"""Public classes go by their public names."""

import sys


def publish(package: str) -> None:
    """Have pickles name the package, so that the private modules inside it are free to move."""
    module = sys.modules[package]
    for value in map(vars(module).get, module.__all__):
        if isinstance(value, type) and "._" in value.__module__:
            value.__module__ = package
