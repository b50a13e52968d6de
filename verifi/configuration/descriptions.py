"""Gives each setting the docstring under it as its description.

Pydantic can do that at import, which a SuperNode would then pay for with every message.
"""

import ast
import inspect
import itertools
from contextlib import suppress

from ..core import config


def describe_settings() -> None:
    with suppress(OSError):  # The source is not installed.
        for kind in ast.parse(inspect.getsource(config)).body:
            for field, text in itertools.pairwise(kind.body if isinstance(kind, ast.ClassDef) else ()):
                match kind, field, text:
                    case ast.ClassDef(name), ast.AnnAssign(ast.Name(key)), ast.Expr(
                        ast.Constant(str(meaning))
                    ):
                        getattr(config, name).model_fields[key].description = inspect.cleandoc(meaning)
