"""What a set of weights came from, so that they can be made again and are never mistaken."""

import ast
import hashlib
import json
import subprocess
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).parent
_DECIDING = (
    *("canvas", "structures", "shapes", "scenes", "optics", "specimens", "exposures"),
    *("layers", "smoothing", "network", "losses", "batches", "optimiser", "symmetry"),
)
"""The modules whose code is part of the prior's recipe."""
SAME_BEHAVIOUR = {"prior": "22dd0f11deb7de27", "reader": "9ae4000fa0ca42eb"}
"""The digests in the shipped weights. Any edit gives the code another digest, so it is the figures
in `tests/stored/training.json` that show that it still does what that code did."""


@dataclass(frozen=True)
class Origin:
    seed: int
    recipe: list[dict[str, Any]]
    """The phases that have been run."""
    code: str
    """A digest of the code that draws the scenes and learns from them."""
    commit: str

    @classmethod
    def of(cls, seed: int, phases: Sequence[Any], modules: Sequence[str] = _DECIDING) -> "Origin":
        recipe = json.loads(json.dumps([asdict(phase) for phase in phases]))
        return cls(seed, recipe, _code_digest(modules), _commit())

    @property
    def fingerprint(self) -> str:
        """Equal for two runs that must give the same weights."""
        return _digest(json.dumps([self.seed, self.recipe, self.code]))

    def repeats(self, earlier: "Origin") -> bool:
        """Whether today's code, with this seed and recipe, would give the earlier weights."""
        same_code = earlier.code in (self.code, *SAME_BEHAVIOUR.values())
        return same_code and (self.seed, self.recipe) == (earlier.seed, earlier.recipe)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def _code_digest(modules: Sequence[str]) -> str:
    trees = (ast.parse((_FOLDER / f"{name}.py").read_text("utf-8")) for name in modules)
    return _digest("\n".join(ast.unparse(_WithoutDocstrings().visit(tree)) for tree in trees))


def _commit() -> str:
    """It ends in "-dirty" if files have changed since."""
    command = "git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"
    try:
        return subprocess.check_output(
            command, cwd=_FOLDER, text=True, stderr=subprocess.DEVNULL
        ).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
