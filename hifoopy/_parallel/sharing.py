"""Other shared data on workers that are running already."""

import os
import pickle
from collections.abc import Generator, Sequence
from functools import cached_property, partial
from typing import Any

from hifoopy._parallel.tasks import TaskFunction, dumps
from hifoopy._parallel.workers import Workers


class Sharing(Workers):
    """Runs tasks that share `data` on these workers, whose own shared object has a free attribute `held`."""

    def __init__(self, workers: Workers, data: Any) -> None:
        self._host, self._data = workers, _Carried(data)

    def run(
        self, function: TaskFunction, tasks: Sequence[Any], deadline: float | None
    ) -> Generator[Any, None, None]:
        return self._host.run(partial(_with_data, function, self._data), tasks, deadline)


class _Carried:
    """It goes with every task, but is pickled once, and unpickled once in each worker."""

    def __init__(self, data: Any) -> None:
        self.key, self.data = os.urandom(16), data

    @cached_property
    def packed(self) -> bytes:
        return dumps(self.data)

    def __getstate__(self) -> dict[str, Any]:
        return {"key": self.key, "packed": self.packed, "data": None}


def _with_data(
    function: TaskFunction, carried: _Carried, shared: Any, task: Any, deadline: float | None
) -> Any:
    if shared.held is None or shared.held[0] != carried.key:
        shared.held = carried.key, pickle.loads(carried.packed) if carried.data is None else carried.data
    return function(shared.held[1], task, deadline)
