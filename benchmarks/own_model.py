"""A model that is not built in: Maynard Smith's predator and prey."""

from typing import Any

import jaxdyn as jd


@jd.discrete(state={"x": 0.3, "y": 0.3}, params={"a": 3, "b": 0.31}, populations=("x", "y"))
def maynard_smith(s: Any, p: Any) -> Any:
    return p.a * s.x * (1 - s.x) - s.x * s.y, s.x * s.y / p.b
