"""The parameters of a diagram that has one tunable block."""

from typing import Any


class LoneBlock(dict[str, Any]):
    """They are under the block's name, as for any diagram, but ``["kp"]`` stands for ``["C"]["kp"]``."""

    def __missing__(self, name: str) -> Any:
        (block,) = self.values()
        return block[name]
