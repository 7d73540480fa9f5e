"""The notebook's end of the explorer. `widget.js` is the browser's.

Colab drops whatever a background thread sends. So nothing is ever pushed: while there is work under
way, the browser keeps asking, and each answer is given by the thread that took the question.
"""

from importlib.resources import files
from threading import RLock
from typing import Any

import anywidget
import traitlets
import xarray as xr

from jaxdyn.analysis.summary import cautions
from jaxdyn.backends.compiler import is_compiling
from jaxdyn.display.words import printable, symbol
from jaxdyn.errors import InputError
from jaxdyn.explorer import pictures
from jaxdyn.explorer.call import sweep_call
from jaxdyn.explorer.session import Computation, Session
from jaxdyn.regimes import REGIME_NAMES


class Explorer(anywidget.AnyWidget):
    """What `jd.explore` returns."""

    _esm = files(__package__).joinpath("widget.js").read_text("utf-8")
    _css = files(__package__).joinpath("widget.css").read_text("utf-8")

    _map = traitlets.Dict().tag(sync=True)
    _orbit = traitlets.Unicode().tag(sync=True)
    _panel = traitlets.Dict().tag(sync=True)  # all the rest, which is small
    _answers = traitlets.Int().tag(sync=True)  # counted, so that the browser knows to ask again

    def __init__(self, session: Session) -> None:
        self._session, self._lock = session, RLock()
        self._show = "regimes"
        self._menu = {self._show: self._show}
        self._drawn_map: tuple[Any, ...] = ()  # what each picture was made from
        self._drawn_orbit: Computation | None = None
        self._refusal = ""  # of the last action
        super().__init__()
        self.on_msg(self._answer)
        self._refresh()

    @property
    def result(self) -> xr.Dataset:
        """The sweep in view. If it is still being sharpened, this waits for it."""
        while True:
            self._session.map.may_go_on.set()
            self._session.map.ended.wait(0.05)
            with self._lock:  # the user may act meanwhile
                if (computation := self._session.map).ended.is_set():
                    self._refresh()
                    if computation.abandoned.is_set():
                        raise InputError("the explorer was closed too soon; run its `.call`")
                    break
        if computation.error:
            raise computation.error
        assert computation.latest is not None
        return computation.latest

    @property
    def call(self) -> str:
        """The `jd.sweep` call that gives `result`."""
        return sweep_call(self._session.subject, self._session.view)

    def close(self) -> None:
        """Abandon any computation, and remove the widget."""
        self._session.close()
        super().close()

    def __repr__(self) -> str:
        name = printable(self._session.subject.system.model.name)
        return f"<explorer of {name}, which shows in a notebook>"

    def _answer(self, _: Any, message: dict[str, Any], buffers: Any) -> None:
        with self._lock, self.hold_sync():
            for action in message["actions"]:
                self._refusal = ""
                try:
                    self._take(**action)
                except InputError as error:
                    self._refusal = str(error)
            self._refresh()
            self._answers += 1

    def _take(self, kind: str, name: str = "", value: Any = None) -> None:
        match kind:
            case "zoom":
                self._session.zoom(value)
            case "back":
                self._session.back()
            case "hold":
                self._session.hold(name, float(value))
            case "choose":
                self._session.choose(value)
            case "show" if name in self._menu:
                self._show = name

    def _refresh(self) -> None:
        with self._lock, self.hold_sync():
            session = self._session
            computations = [each for each in (session.map, session.orbit) if each]
            # Asked first: work that ends while this draws is then shown by the next answer.
            is_busy = not all(each.ended.is_set() for each in computations)
            status = self._status(session.map)
            has_answered = [each for each in computations if each.latest is not None]
            problems = [self._refusal, *(_in_words(x.error) for x in computations if x.error)]
            try:
                self._draw()
            except Exception as error:  # else the browser would wait for ever
                problems.append(_in_words(error))
            for computation in has_answered:
                computation.may_go_on.set()
            self._panel = {
                "is_busy": is_busy,
                "status": status,
                "map_is_stale": session.map not in has_answered,
                "orbit_is_stale": session.orbit not in has_answered,
                "problems": list(dict.fromkeys(filter(None, problems))),
                "cautions": [session.note] * bool(session.note) + _cautions(session.map.answer),
                "menu": list(self._menu.items()),
                "show": self._show,
                "can_go_back": bool(session.history),
                "chosen": session.chosen,
                "sliders": self._sliders(),
                "call": self.call,
            }

    def _draw(self) -> None:
        session = self._session
        if (result := session.map.latest) is not None:
            # A checked result has the cells of the unchecked one, and need not be drawn again.
            source = session.map, result["regime"].shape, self._show
            if self._drawn_map != source:
                self._menu = pictures.menu(result)
                self._map = pictures.map_picture(result, session.view, self._show)
                self._drawn_map = source
        orbit = session.orbit
        if orbit and orbit.latest is not None and orbit is not self._drawn_orbit:
            self._orbit, self._drawn_orbit = pictures.orbit_picture(orbit.latest), orbit

    def _status(self, computation: Computation) -> str:
        if computation.error:
            return "stopped"
        has_ended, result = computation.ended.is_set(), computation.latest
        if result is None:
            return "compiling…" if is_compiling() else "computing…"
        axes = self._session.view.axes
        size = " × ".join(str(result.sizes[name]) for name in axes) + " cells"
        if "replicates" in result.attrs and self._show in ("regimes", "period"):
            size += " of the first replicate"
        if has_ended:
            return size
        is_sharp = all(result.sizes[name] == len(values) for name, values in axes.items())
        return f"{size}, {'checking' if is_sharp else 'sharpening'}…"

    def _sliders(self) -> list[dict[str, Any]]:
        model, held = self._session.subject.system.model, self._session.view.held
        found = []
        for name, slider in self._session.sliders.items():
            words = model.labels.get(name, symbol(name)) + " at the start" * (name in model.state)
            now = slider._replace(value=held.get(name, slider.value))
            found.append({"name": name, "words": words, **now._asdict()})
        return found


def _in_words(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _cautions(result: xr.Dataset | None) -> list[str]:
    if result is None:
        return []
    found = [text for key, text in result.attrs.items() if key.endswith("_warning")]
    # A slice of a result keeps the counts of the whole.
    counted = sum(result.attrs.get(f"cells_{name}", 0) for name in REGIME_NAMES)
    return found + cautions(result) if counted == result["regime"].size else found
