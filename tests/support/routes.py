"""The routes of a web application, from its own table."""


def walk_routes(routes):
    """Yields the method and path of every route, whether the API's description lists it or not."""
    for route in routes:
        yield from ((method, route.path) for method in route.methods)
