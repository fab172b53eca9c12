"""Optional libraries, imported when first needed."""

from __future__ import annotations

import importlib
from typing import Any

from motlang_backends.errors import MotlangError

# The distribution that provides each package, and the extra of motlang that includes it.
_PROVIDERS = {
    "matplotlib": ("matplotlib", "plot"),
    "PIL": ("pillow", "plot"),
    "pandas": ("pandas", "tables"),
    "openpyxl": ("openpyxl", "tables"),
    "pgmpy": ("pgmpy", "pgmpy"),
}


class MissingExtraError(MotlangError, ImportError):
    """A feature needs a library that is not installed."""


def require(module: str) -> Any:
    """The imported module, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        distribution, extra = _PROVIDERS[module.partition(".")[0]]
        raise MissingExtraError(
            f"this needs {distribution}: run `pip install {distribution}`, "
            f"or install motlang[{extra}] ({error})"
        ) from None
