"""The random numbers of a step, made once for all the cells of a group that share a key.

They depend on the key and the step's number alone. So they are computed ahead, for many steps side
by side, into a table that the steps then read.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdyn.arrays import Array, PerCell
from jaxdyn.rewriting.graph import Node, copy_of, downstream_of, needed_for
from jaxdyn.rewriting.lanes import Lanes
from jaxdyn.rewriting.passes import Pass, in_passes

SPAN = 64  # steps in a table
_MOST_DRAWS = 32


class SharedDraws(NamedTuple):
    """The part of a step that depends on the key and the step's number alone."""

    words: list[Node]  # of the key
    counter: Node  # of steps
    draws: list[Node]  # what the rest of the step reads
    rows: list[Node]  # the same, as floats
    passes: list[Pass]

    @classmethod
    def of(cls, inputs: list[Node], step: Mapping[Node, Node]) -> "SharedDraws | None":
        """Return a step's shared draws; None if there is little to share.

        `step` has the new value of each input that changes.
        """
        words = [x for x in inputs if x.dtype == np.uint32]
        counters = [old for old, new in step.items() if _is_one_more(new, old)]
        if not words or len(counters) != 1:
            return None
        operations, precision = needed_for(step.values()), counters[0].dtype
        own = downstream_of(set(inputs) - {*words, *counters}, operations)
        drawn = (downstream_of(words, operations) & downstream_of(counters, operations)) - own
        read = [x for each in operations if own.issuperset(each.results) for x in each.operands]
        draws = [x for x in dict.fromkeys([*read, *step.values()]) if x in drawn]
        draws = [x for x in draws if not x.shape and x.dtype in (precision, bool)]
        if not 0 < len(draws) <= _MOST_DRAWS:
            return None
        rows = [copy_of(x, precision) for x in draws]
        return cls(words, counters[0], draws, rows, in_passes(needed_for(rows), rows))

    def tables(self, known: Mapping[Node, Array], lanes: int) -> list[Array]:
        """Return each draw's values in the next `SPAN` steps, with shape (steps, lanes)."""
        sources = [*self.words, self.counter]

        def next_key(now: Any) -> Any:
            waiting, tables = now
            lane = lax.argmax(waiting, 0, np.int32)
            values = {
                x: lax.dynamic_index_in_dim(known[x], lane, allow_negative_indices=False)
                for x in sources
            }
            shares = jax.tree.reduce(jnp.logical_and, [known[x] == values[x] for x in sources])
            ahead = {x: jnp.broadcast_to(value, SPAN) for x, value in values.items()}
            ahead[self.counter] += np.arange(SPAN, dtype=self.counter.dtype)
            found = Lanes(SPAN, ahead).run(self.passes)
            pairs = zip(self.rows, tables, strict=True)
            return waiting & ~shares, [
                jnp.where(shares[None], found[x][:, None], old) for x, old in pairs
            ]

        blank: list[Array] = [jnp.zeros((SPAN, lanes), x.dtype) for x in self.rows]
        return lax.while_loop(lambda now: now[0].any(), next_key, (jnp.ones(lanes, bool), blank))[1]

    def at(self, tables: list[Array], step: int) -> dict[Node, Array]:
        pairs = zip(self.draws, tables, strict=True)
        return {x: table[step] != 0 if x.dtype == bool else table[step] for x, table in pairs}


def _is_one_more(new: Node, old: Node) -> bool:
    if old.shape or not new.operation or new.operation.primitive.name != "add":
        return False
    first, second = new.operation.operands
    return first is old and second.constant == 1


def by_key(fixed: object) -> PerCell | None:
    """Return an order of the cells that puts those with one key together; None with no keys."""
    words = [leaf for leaf in jax.tree.leaves(fixed) if leaf.dtype == np.uint32]
    return np.lexsort(words) if words else None
