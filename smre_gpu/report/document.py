"""Pages from `templates/`: each is one file that works offline, and is forbidden to fetch anything.

Only a page's `script` may run, so even a name that was not escaped could not.
"""

import base64
import hashlib
from functools import cache
from typing import TYPE_CHECKING

from smre_gpu.core.notes import spelled
from smre_gpu.io.privacy import without_home

if TYPE_CHECKING:
    import jinja2


def render(template: str, script: str = "", **values: object) -> str:
    return _environment().get_template(template).render(script=script, **values)


@cache
def _environment() -> "jinja2.Environment":
    import jinja2  # A run that writes no page need not wait for it.

    loader, strict = jinja2.PackageLoader("smre_gpu.report"), jinja2.StrictUndefined
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=strict)
    environment.filters |= {"base64": _base64, "sentence": _sentence, "spelled": spelled}
    environment.filters["sha256"] = lambda text: _base64(hashlib.sha256(text.encode()).digest())
    return environment


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _sentence(note: str) -> str:
    text = without_home(spelled(note))
    return f"{text[:1].upper()}{text[1:]}."
