"""Prey N and predators P, with a choice of growth and functional response."""

from typing import Any

import jax.numpy as jnp

from jaxdyn.errors import unknown
from jaxdyn.model import Model, Rule, Values, discrete, ratio
from jaxdyn.models.bodysnatchers import PAPER

# Each choice is a rule and the parameters that it brings.
GROWTH: dict[str, tuple[Rule, dict[str, float]]] = {
    "malthus": (lambda s, p: p.r, {"r": 1.1}),
    "logistic": (lambda s, p: p.r * (1 - s.N / p.K), {"r": 2.5, "K": 1}),
    "ricker": (lambda s, p: jnp.exp(p.r * (1 - s.N / p.K)), {"r": 1, "K": 1}),
}
RESPONSE: dict[str, tuple[Rule, dict[str, float]]] = {
    "linear": (lambda s, p: p.a * s.N, {"a": 2.5}),
    "holling": (lambda s, p: p.a * s.N / (1 + p.a * p.h * s.N), {"a": 4, "h": 0.3}),
    "beddington": (
        lambda s, p: p.a * s.N / (1 + p.a * p.h * s.N + p.w * s.P),
        {"a": 4, "h": 0.3, "w": 0.5},
    ),
    "ratio": (lambda s, p: ratio(p.a * s.N, s.P + p.a * p.h * s.N), {"a": 1.2, "h": 0.7}),
}


def predator_prey(growth: str = "logistic", response: str = "linear") -> Model:
    """The general model, with f from `GROWTH` and g from `RESPONSE`."""
    for kind, choice, choices in ("growth", growth, GROWTH), ("response", response, RESPONSE):
        if choice not in choices:
            raise unknown(kind, choice, choices)
    (f, growth_params), (g, response_params) = GROWTH[growth], RESPONSE[response]

    @discrete(
        name=f"predator-prey:growth={growth},response={response}",
        state={"N": 0.5, "P": 0.1},
        params={**growth_params, **response_params, "efficiency": 0.5, "mu": 0.5},
        populations=("N", "P"),
        labels={"N": "prey", "P": "predators"},
        bounds={"N": (0, 5), "P": (0, 5)},
        source=f"{PAPER}, equations 1-2",
    )
    def model(s: Values, p: Values) -> Any:
        """Prey grow by a factor f, each predator eats g, and a share mu of predators lives on."""
        eaten = g(s, p) * s.P
        return f(s, p) * s.N - eaten, p.efficiency * eaten + p.mu * s.P

    return model
