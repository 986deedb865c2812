"""Routes that FastAPI prepares only when they are first used.

FastAPI builds validators for a route's parameters and result when it is declared, and again for each application
that includes it. That took 11 MB of a station's memory, although most stations use a few routes only.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from fastapi import Depends, FastAPI, Request
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from aqdaq.errors import suggest
from aqdaq.web.common.errors import HttpError
from aqdaq.web.common.worker_pool import run_in_thread

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])


@dataclass(frozen=True)
class Error:
    """What went wrong, and what to do about it."""

    detail: str


class LazyRoute(Route):
    """Matches one method and path, and hands the request to FastAPI's route. Applications may share one.

    Args:
        method: Such as "GET".
        path: The whole path, with its parameters in braces.
        endpoint: The function that answers.
        options: Further arguments of `APIRoute`.
    """

    def __init__(self, method: str, path: str, endpoint: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(path, endpoint, name=options.get("name"), include_in_schema=options["include_in_schema"])
        self.method = method
        # Given GET, Starlette would add HEAD.
        self.methods = {method}
        self.options = options
        self._prepared: APIRoute | None = None

    def prepare(self) -> APIRoute:
        """Return FastAPI's route. The first call takes some milliseconds."""
        if self._prepared is None:
            options = dict(self.options)
            options["dependencies"] = [Depends(_refuse_unknown_parameters), *options["dependencies"]]
            self._prepared = APIRoute(
                self.path,
                self.endpoint,
                methods=[self.method],
                operation_id=self.name,
                responses={"4XX": {"model": Error, "description": "Refused"}},
                **options,
            )
        return self._prepared

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer a request. The route is prepared in a thread, because the event loop polls the instruments."""
        route = self._prepared or await run_in_thread(self.prepare)
        scope["route"] = route
        await route.handle(scope, receive, send)


class Router:
    """A group of routes, which are declared as on FastAPI's `APIRouter`.

    Args:
        prefix: Goes before the path of each route.
        tags: The headings under which /openapi.json lists them.
        dependencies: What `Depends` returns, for each function that is called before any of them.
        include_in_schema: False leaves them out of /openapi.json.
    """

    def __init__(
        self,
        prefix: str = "",
        *,
        tags: Sequence[str] = (),
        dependencies: Sequence[Any] = (),
        include_in_schema: bool = True,
    ) -> None:
        self.routes: list[LazyRoute] = []
        self._prefix = prefix
        self._tags = tags
        self._dependencies = dependencies
        self._include_in_schema = include_in_schema

    def add(self, method: str, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        """Add a route. `options` are further arguments of `APIRoute`."""
        options["tags"] = [*self._tags, *options.get("tags", ())]
        options["dependencies"] = [*self._dependencies, *options.get("dependencies", ())]
        options["include_in_schema"] = self._include_in_schema and options.get("include_in_schema", True)
        self.routes.append(LazyRoute(method, self._prefix + path, endpoint, options))

    def include(self, *routers: "Router") -> None:
        """Add the routes that other routers have now."""
        for router in routers:
            for route in router.routes:
                self.add(route.method, route.path, route.endpoint, **route.options)

    def get(self, path: str, **options: Any) -> Callable[[Endpoint], Endpoint]:
        """Return a decorator that adds its function as a GET route."""
        return self._decorator("GET", path, options)

    def head(self, path: str, **options: Any) -> Callable[[Endpoint], Endpoint]:
        """Return a decorator that adds its function as a HEAD route."""
        return self._decorator("HEAD", path, options)

    def post(self, path: str, **options: Any) -> Callable[[Endpoint], Endpoint]:
        """Return a decorator that adds its function as a POST route."""
        return self._decorator("POST", path, options)

    def put(self, path: str, **options: Any) -> Callable[[Endpoint], Endpoint]:
        """Return a decorator that adds its function as a PUT route."""
        return self._decorator("PUT", path, options)

    def delete(self, path: str, **options: Any) -> Callable[[Endpoint], Endpoint]:
        """Return a decorator that adds its function as a DELETE route."""
        return self._decorator("DELETE", path, options)

    def _decorator(self, method: str, path: str, options: dict[str, Any]) -> Callable[[Endpoint], Endpoint]:
        def add_endpoint(endpoint: Endpoint) -> Endpoint:
            self.add(method, path, endpoint, **options)
            return endpoint

        return add_endpoint


def add_routes(app: FastAPI, *routers: Router) -> None:
    """Have an application serve the routes of these routers."""
    for router in routers:
        app.routes.extend(router.routes)


async def _refuse_unknown_parameters(request: Request) -> None:
    """Refuse a parameter that the API route does not have. Ignoring a misspelt `dry_run` would store the edit."""
    if not request.query_params or not request.scope["path"].startswith("/api/"):
        return
    known = _parameter_names(request.scope["route"].dependant)
    unknown = [name for name in request.query_params if name not in known]
    if unknown:
        name = unknown[0][:100]
        hint = suggest(name, known) if known else "This route takes none."
        raise HttpError(422, f"there is no parameter {name!r}. {hint}")


def _parameter_names(dependant: Dependant) -> set[str]:
    names = {field.alias for field in dependant.query_params}
    for dependency in dependant.dependencies:
        names |= _parameter_names(dependency)
    return names
