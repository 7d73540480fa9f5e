"""Refuse to start worker processes from a script that each of them would run again."""

import ast
import re
import sys
import tokenize
import traceback
from pathlib import Path

from jaxdyn.errors import InputError

_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")
_SIGNS = re.compile("__name__|current_process|parent_process|environ|getenv")  # of other guards


def require_main_guard() -> None:
    main = sys.modules["__main__"]
    script = getattr(main, "__file__", None)
    if script is None or Path(script).name == "__main__.py":  # neither is run again
        return
    if not Path(script).is_file():
        raise InputError(
            'cluster="local" starts processes that each import the main script, and this one '
            "is not in a file; save it to one, or leave the cluster out"
        )
    frames = [frame for frame in traceback.extract_stack() if frame.filename == script]
    if frames and not _may_be_guarded(script, frames[0].lineno or 0):
        raise InputError(
            f'{script}, line {frames[0].lineno}: cluster="local" starts processes that each import '
            f"this script, and so would each start the sweep again; put that line under "
            f'`if __name__ == "__main__":`'
        )


def _may_be_guarded(script: str, line: int) -> bool:
    """Return False only for a script that plainly runs `line` on import."""
    try:
        with tokenize.open(script) as source:
            module = ast.parse(source.read())
    except (OSError, SyntaxError, ValueError):
        return True
    for statement in module.body:
        is_guard = isinstance(statement, ast.If) and ast.unparse(statement.test) in _GUARDS
        if is_guard and not statement.lineno <= line <= (statement.end_lineno or line):
            continue  # it guards other lines
        for node in ast.walk(statement):
            is_test = isinstance(node, ast.Compare | ast.If)
            if is_test and _SIGNS.search(ast.unparse(getattr(node, "test", node))):
                return True
    return False
