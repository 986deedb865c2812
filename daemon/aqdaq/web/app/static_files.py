"""Serves the console's scripts, style sheet and icon."""

import gzip
from functools import cache
from pathlib import Path

from fastapi import Request, Response

from aqdaq.auth.hashing import digest
from aqdaq.errors import UnknownNameError
from aqdaq.web.common.routing import Router

_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

router = Router(include_in_schema=False)


@router.get("/static/{name}")
async def static(name: str, request: Request) -> Response:
    """Send a file of the `static` folder, or 304 if the browser already has this version."""
    if name not in _files():
        raise UnknownNameError("file", name, _files())
    compressed, tag = _compress(name)
    headers = {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    media_type = _MEDIA_TYPES[Path(name).suffix]
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(compressed, 200, headers | {"Content-Encoding": "gzip"}, media_type)
    return Response(gzip.decompress(compressed), 200, headers, media_type)


@cache
def _files() -> dict[str, Path]:
    """Return the files of the `static` folder, by name."""
    folder = Path(__file__).parents[1] / "static"
    return {path.name: path for path in folder.iterdir() if path.suffix in _MEDIA_TYPES}


@cache
def _compress(name: str) -> tuple[bytes, str]:
    """Return a file's gzipped contents and its ETag."""
    text = _files()[name].read_text(encoding="utf-8")
    return gzip.compress(text.encode(), 6), f'W/"{digest(text)[:16]}"'
