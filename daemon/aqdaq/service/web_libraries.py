"""Loads FastAPI and uvicorn without the parts that a station never uses, which would take 6 MB of its memory.

If a later release of either is laid out differently, it still loads, and only the saving is lost.
"""

import importlib
import sys
from types import ModuleType

from pydantic import BaseModel


def load_web_libraries() -> None:
    """Import FastAPI and uvicorn. Call this before anything else imports them."""
    _import_fastapi()
    _import_uvicorn()


def _import_fastapi() -> None:
    # FastAPI's own models are for /openapi.json alone, so their validators are built on first use.
    BaseModel.model_config["defer_build"] = True
    try:
        importlib.import_module("fastapi")
    finally:
        BaseModel.model_config.pop("defer_build", None)
    # It would import all of pydantic 1, only to make sure that no route has a model of that release.
    if fastapi_checks := sys.modules.get("fastapi._compat.shared"):
        vars(fastapi_checks)["is_pydantic_v1_model_class"] = lambda _: False


class _EmptyModule(ModuleType):
    """Stands in for a module that is left out. Whatever is imported from it is None."""

    def __getattr__(self, name: str) -> None:
        return None


def _import_uvicorn() -> None:
    """Leave out uvicorn's command line, which loads click. `Server` must then be imported from `uvicorn.server`."""
    if "uvicorn" in sys.modules:
        return
    sys.modules["uvicorn.main"] = _EmptyModule("uvicorn.main")
    try:
        importlib.import_module("uvicorn")
    finally:
        sys.modules.pop("uvicorn.main", None)
