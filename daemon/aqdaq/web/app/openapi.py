"""The bare application, and its description at /openapi.json."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse

from aqdaq import __version__
from aqdaq.web.common.errors import ErrorResponder, add_error_handlers, json_error_response
from aqdaq.web.common.routing import LazyRoute
from aqdaq.web.common.worker_pool import run_in_thread


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Describe the API, which prepares all its routes."""
        if self.openapi_schema is None:
            listed = [route for route in self.routes if isinstance(route, LazyRoute) and route.include_in_schema]
            description = get_openapi(
                title="aqdaq",
                version=__version__,
                description="Times are ISO 8601, in station time unless they have an offset. `to` is exclusive.",
                routes=[route.prepare() for route in listed],
            )
            # Middleware checks the bearer token, so FastAPI does not know of it.
            token = {"type": "http", "scheme": "bearer"}
            description.setdefault("components", {})["securitySchemes"] = {"token": token}
            description["security"] = [{"token": []}]
            self.openapi_schema = description
        return self.openapi_schema


def make_api(respond: ErrorResponder = json_error_response) -> FastAPI:
    """Build an application that serves only its description, and answers errors with `respond`."""
    # FastAPI would write the description on the event loop, and its pages about it load scripts from other hosts.
    app = _Api(openapi_url=None, redirect_slashes=False)
    app.add_route("/openapi.json", _description)
    add_error_handlers(app, respond)
    return app


async def _description(request: Request) -> Response:
    return JSONResponse(await run_in_thread(request.app.openapi))
