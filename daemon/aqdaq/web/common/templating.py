"""Renders a page from its template."""

from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment

from aqdaq.web.common.worker_pool import run_in_thread


async def page(request: Request, template: str, status: int = 200, /, **context: Any) -> HTMLResponse:
    """Render a template with `context`, and with the variables that base.html needs."""
    user = request.state.user
    variables = {
        "site": request.app.state.site,
        "path": request.url.path,
        "user": user,
        "csrf": request.state.csrf,
        "operator": user is not None and user.may("operator"),
        "manager": user is not None and user.may("manager"),
        "source": None,
        **context,
    }
    templates: Environment = request.app.state.templates
    # In a thread, because a page of a thousand channels would hold up the loop that polls them.
    html = await run_in_thread(lambda: templates.get_template(template).render(variables))
    return HTMLResponse(html, status)
