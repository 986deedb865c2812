"""The routes of a web application, from its own table."""


def walk_routes(routes, prefix=""):
    """Yields the method and path of every route, whether the API's description lists it or not."""
    for route in routes:
        if inner := getattr(route, "original_router", None):
            yield from walk_routes(inner.routes, prefix + route.include_context.prefix)
        else:
            yield from ((method, prefix + route.path) for method in route.methods)
