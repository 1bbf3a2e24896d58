"""The parameters of a diagram that has one tunable block."""

from typing import Any


class LoneBlock(dict[str, Any]):
    """They are under the block's name, as for any diagram, but ``["kp"]`` stands for ``["C"]["kp"]``."""

    def __missing__(self, name: str) -> Any:
        (block,) = self.values()
        return block[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or any(name in block for block in self.values())

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401
