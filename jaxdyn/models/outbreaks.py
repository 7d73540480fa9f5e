"""Zombie outbreaks in continuous time."""

from typing import Any

from jaxdyn.model import Values, continuous, ratio


@continuous(
    name="zombies-vaccine",
    state={"H": 100, "I": 0, "Z": 1},
    params={"a": 1.5, "b_H": 0.2, "gamma": 0.01, "c_I": 0.5, "c_Z": 0.02, "b_Z": 0.01},
    populations=("H", "I", "Z"),
    observables={"zombie_fraction": lambda s, p: ratio(s.Z, s.H + s.I + s.Z)},
    labels={"H": "susceptible", "I": "immune", "Z": "zombies"},
    bounds={"H": (0, 300), "I": (0, 300), "Z": (0, 300)},
    source="Modeling population dynamics in a zombie apocalypse with dynamical systems theory, "
    "equations 8-10 and 13",
)
def vaccine(s: Values, p: Values) -> Any:
    """Susceptible humans H are vaccinated into the immune I, or bitten into zombies Z."""
    humans = s.H + s.I
    mortality = p.b_H + p.gamma * humans
    return (
        p.a * humans - (mortality + p.c_I + p.c_Z * s.Z) * s.H,
        p.c_I * s.H - mortality * s.I,
        (p.c_Z * s.H - p.b_Z * humans) * s.Z,
    )


@continuous(
    name="homo-necrosis",
    state={"H": 0.1, "Z": 0.357},
    params={"a": 1, "b": 1, "c": 1},
    populations=("H", "Z"),
    observables={"zombie_fraction": lambda s, p: ratio(s.Z, s.H + s.Z)},
    labels={"H": "humans", "Z": "zombies"},
    bounds={"H": (0, 1.2), "Z": (0, 2)},
    source="Nadon (2018), Analysis of the ecological impact of Homo necrosis, equations 1-2",
)
def homo_necrosis(s: Values, p: Values) -> Any:
    """It takes two zombies Z to turn a human H, and three humans to kill a zombie."""
    turned = p.b * s.H * s.Z**2
    return p.a * s.H * (1 - s.H) - turned, turned - p.c * s.H**3 * s.Z
