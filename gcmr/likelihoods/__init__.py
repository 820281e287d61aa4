"""Options for the likelihood methods that take any. The rest are chosen by name."""

from .._support.namespace import publish
from ._pairwise import Pairwise

__all__ = ["Pairwise"]

publish(__name__)
del publish
