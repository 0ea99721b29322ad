"""What is measured: models, their data and their exact answers. Needs only NumPy."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model's name, its parameters and a series. `ys[0]` observes the initial state."""

    model: str
    params: dict[str, Any]
    ys: np.ndarray
    inputs: np.ndarray | None = None

    def head(self, steps: int) -> Self:
        """Keep the first `steps` observations."""
        inputs = None if self.inputs is None else self.inputs[:steps]
        return dataclasses.replace(self, ys=self.ys[:steps], inputs=inputs)

    def input_at(self, t: int) -> np.ndarray | None:
        """Return step t's inputs, if the model has any."""
        return None if self.inputs is None else self.inputs[t]

    def vector(self) -> np.ndarray:
        """Return the parameters as one vector, in sorted order of name, as JAX flattens them."""
        return np.concatenate([np.ravel(self.params[name]) for name in sorted(self.params)])

    def at(self, vector: Sequence[float]) -> Self:
        """Replace the parameters by those in a vector laid out like `vector()`."""
        params, rest = {}, np.asarray(vector, float)
        for name in sorted(self.params):
            head, rest = np.split(rest, [np.size(self.params[name])])
            params[name] = head.reshape(np.shape(self.params[name]))
        return dataclasses.replace(self, params=params)

    def to_json(self) -> dict[str, Any]:
        """Convert to plain lists and numbers."""
        return {
            "model": self.model,
            "params": {name: np.asarray(value).tolist() for name, value in self.params.items()},
            "ys": self.ys.tolist(),
            "inputs": None if self.inputs is None else self.inputs.tolist(),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Undo `to_json`."""
        params = {name: np.asarray(value, float) for name, value in fields["params"].items()}
        inputs = None if fields["inputs"] is None else np.asarray(fields["inputs"], float)
        return cls(fields["model"], params, np.asarray(fields["ys"], float), inputs)
