"""Evaluations that are made before their turn, so that cores can share them."""

from collections.abc import Callable, Sequence

from smcjax._core.cores import num_workers, on_all_cores
from smcjax._optimize.evaluation import Evaluation, Setting, Vector
from smcjax._optimize.stencil import Stencil


class Expected:
    """The evaluations that a search will probably ask for next. A wrong guess changes no result.

    Args:
        calls: The point and the random stream of each, in order.
    """

    def __init__(self, setting: Setting, calls: Sequence[tuple[Vector, int]]) -> None:
        self._setting, self._calls = setting, calls
        self._names = [(point.tobytes(), stream) for point, stream in calls]
        self._made: dict[tuple[bytes, int], Evaluation] = {}

    def evaluate(
        self,
        compute: Callable[..., Evaluation],
        setting: Setting,
        point: Vector,
        stream: int,
        compiled: bool,
    ) -> Evaluation:
        """`compute(setting, point, stream)`, with the next ones beside it if it is `compiled`."""
        name = point.tobytes(), stream
        if setting is not self._setting or name not in self._names:
            return compute(setting, point, stream)
        if name not in self._made:
            # A stencil fills the cores by itself.
            count = num_workers() if compiled and not isinstance(setting, Stencil) else 1
            group = slice(first := self._names.index(name), first + count)
            calls = self._calls[group]
            found = on_all_cores(lambda i: compute(setting, *calls[i]), len(calls))
            self._made = dict(zip(self._names[group], found, strict=True))
        return self._made[name]
