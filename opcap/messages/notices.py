"""Warnings as values: they travel with a result and end in its `warnings` list."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Notice:
    """Something the reader of a result must know. `code` is stable; `message` is for people."""

    code: str
    message: str
    cell: str | None = None

    def about(self, cell: str) -> "Notice":
        return replace(self, cell=cell)

    def to_dict(self) -> dict[str, str | None]:
        return {"code": self.code, "cell": self.cell, "message": self.message}
