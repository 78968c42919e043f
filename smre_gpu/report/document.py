"""The frame of a page: one file that works offline, and is forbidden to fetch anything."""

import base64
import hashlib
from collections.abc import Iterable
from html import escape
from importlib import resources

from smre_gpu.core.notes import spelled
from smre_gpu.io.privacy import without_home


def asset(name: str) -> str:
    return (resources.files("smre_gpu.report") / name).read_text("utf-8")


def document(title: str, body: str, script: str = "") -> str:
    """`body` is markup. Only `script` may run, so an unescaped name could not."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" '
        f'href="data:,"><title>{escape(title)}</title><style>{asset("pages.css")}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>\n{body}\n"
        f"{f'<script>{script}</script>' if script else ''}</body></html>\n"
    )


def listed(texts: Iterable[str]) -> str:
    private = map(without_home, map(spelled, texts))
    items = "".join(f"<li>{escape(text[:1].upper() + text[1:])}.</li>" for text in private)
    return f"<ul>{items}</ul>" if items else ""


def picture(content: bytes, kind: str, name: str) -> str:
    return (
        f'<img alt="{escape(name)}" '
        f'src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'
    )
