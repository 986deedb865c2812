"""The bare application, and its description at /openapi.json."""

from dataclasses import dataclass
from typing import Any

from fastapi import FastAPI

from aqdaq import __version__
from aqdaq.web.refusals import Answer, answer_errors, as_json


@dataclass(frozen=True)
class Error:
    """What went wrong, and what to do about it."""

    detail: str


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """The gate is no dependency of any route, so FastAPI does not know of its token."""
        description = super().openapi()
        description.setdefault("components", {})["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        description["security"] = [{"token": []}]
        return description


def make_api(answer: Answer = as_json) -> FastAPI:
    # FastAPI's own pages of documentation load their scripts from other hosts.
    app = _Api(
        title="aqdaq",
        version=__version__,
        description="Times are ISO 8601, in station time unless they have an offset. `to` is exclusive.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": {"model": Error, "description": "Refused"}},
        generate_unique_id_function=lambda route: route.name,
    )
    answer_errors(app, answer)
    return app
