"""The base of the immutable values: kernels, protocols, signals and noise models."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


class Value:
    """Equality, hashing and pickling from the fields of a frozen dataclass."""

    def _arguments(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _check(self, **rules: Callable[[str, Any], Any]) -> None:
        """Replace each named field by its checked form."""
        for name, rule in rules.items():
            object.__setattr__(self, name, rule(name, getattr(self, name)))

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for value in self._arguments().values()
        )

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves cached tables behind, and makes the arrays read-only again.
        return type(self), tuple(self._arguments().values())
