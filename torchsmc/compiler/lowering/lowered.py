"""From a graph to terms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph import FILL, Constant, Graph, Node, Value
from ..machine.assembly import needed
from ..machine.frame import CONSTANTS, ROW
from ..machine.terms import Sheet, Term
from ..nests import flatten, map_nest
from ..refusals import Heavy, Unsupported
from . import indexing, rules
from .checks import STRAY_INDEX, STRAY_PLACE, Check
from .events import REDUCTIONS, SWEEPS
from .formulas import DRAWS, FORMULAS, ON_TRUTHS
from .rules import Operation
from .shadows import Follower, Mixed, Shadow, is_wide

Feed = int | list[Term]
"""Where an input comes from: the next entries of an area, or these terms of each particle."""

_MOST_TERMS = 300_000
_OF_NETWORKS = ("convolution", "attention", "_norm", "rnn", "pool", "upsample", "grid_sampler")
_MOVES = (
    "alias detach expand select slice squeeze unsqueeze permute transpose t diagonal unfold unbind "
    "split split_with_sizes unsafe_split cat stack flip roll repeat tril triu diag_embed "
    "select_scatter slice_scatter select_backward slice_backward diagonal_backward block_diag zero "
    "replication_pad1d reflection_pad1d"
)
"""These only move entries about, or put zeros among them."""


class Lowered:
    """A graph's outputs as terms, for any run whose graph has the same structure and `fits`.

    Args:
        graph: The graph. Its outputs' shapes start with `lead`, or broadcast to it.
        sheet: Where the terms go.
        lead: The traced number of particles, and the batch shape.
        feeds: One for each of the graph's arguments. Its rules follow them in the area `ROW`, and
            its constants in `CONSTANTS`.

    Attributes:
        outputs: For each output, the terms of one particle.
        table: For each batch member, the places in their areas of the numbers that it fetches.
    """

    def __init__(
        self, graph: Graph, sheet: Sheet, lead: tuple[int, ...], feeds: Sequence[Feed]
    ) -> None:
        try:
            follower = self._follow(graph, Follower(sheet, lead), feeds, bake=True)
        except Mixed:  # A constant index may differ between the batch members.
            follower = self._follow(graph, Follower(sheet, lead), feeds, bake=False)
        self._strays, fetched = follower.strays, follower.fetched
        self.table = np.zeros((math.prod(lead[1:]), len(fetched) + 1), np.int64)
        for column, (_, places) in enumerate(fetched):
            self.table[:, column] = places[0]
        uneven = [(area, x) for area, x in fetched if (x != x[0]).any()]
        if any(area == ROW for area, _ in uneven):
            raise Mixed
        self._alike = np.stack([x for _, x in uneven], 1) if uneven else None

    def checks_behind(self, outputs: list[Term]) -> list[Check]:
        """The checks of the operations that lead up to these outputs, in the model's order."""
        behind = set(needed(outputs)) if self._strays else set()
        return [Check(method, ~x, STRAY_INDEX) for method, x in self._strays if x in behind]

    def strays_behind(self, outputs: list[Term]) -> list[tuple[str | None, Term]]:
        """Those of them that are of indices."""
        checks = self.checks_behind(outputs)
        return [(x.method, x.failed) for x in checks if x.kind in (STRAY_INDEX, STRAY_PLACE)]

    def fits(self, constants: Sequence[Tensor]) -> bool:
        """Whether a run's constants hold the indices that went into the terms."""
        return all(constants[slot].equal(value) for slot, value in self._baked.items())

    def pool(self, constants: Sequence[Tensor]) -> np.ndarray:
        """The area `CONSTANTS` of a run, with the arguments' part left for the caller."""
        parts = [x.detach().numpy().ravel() for x in constants]
        pool = np.concatenate([np.zeros(self._fed), *parts, [0.0]], dtype=np.float64)
        if self._alike is not None:  # Every particle is given the first one's numbers.
            values = pool[self._alike].view(np.int64)
            if (values != values[0]).any() or self._alike.min() < self._fed:
                raise Mixed
        return pool

    def _follow(self, graph: Graph, follower: Follower, feeds: Any, bake: bool) -> Follower:
        feeds, self._baked = [*feeds, *[ROW] * len(graph.rules)], dict[int, Tensor]()
        sizes: dict[int, list[int]] = {CONSTANTS: [], ROW: []}
        for (shape, _), feed in zip(graph.inputs, feeds, strict=True):
            if isinstance(feed, int):
                sizes[feed].append(math.prod(shape))
        self._fed = sum(sizes[CONSTANTS])
        sizes[CONSTANTS] += [x.numel() for x in graph.constants]
        pools = {area: iter(follower.pool(area, sum(n)).split(n)) for area, n in sizes.items()}
        values = {
            place: Shadow(
                next(pools[x]).view(shape) if isinstance(x, int) else follower.given(x, shape),
                dtype,
            )
            for place, ((shape, dtype), x) in enumerate(zip(graph.inputs, feeds, strict=True))
        }
        slots = [next(pools[CONSTANTS]).view(x.shape) for x in graph.constants]

        def shadow(x: Value | Constant) -> Shadow:
            if isinstance(x, Value):
                return values[x.number]
            return Shadow(x.among(slots), graph.constants[x.slot].dtype, x)

        def known(index: Shadow) -> Tensor:
            self._baked[index.constant.slot] = graph.constants[index.constant.slot].clone()
            return index.constant.among(graph.constants)

        for follower.rank, node in enumerate(graph.nodes, 1):
            op = Operation(follower, node, *map_nest(shadow, node[1:3], Value | Constant))
            results = flatten(_run(op, known if bake else None))
            for value, ids, dtype in zip(node.results, results, node.dtypes, strict=True):
                values[value.number] = Shadow(ids, dtype)
        self.outputs = []
        for output in map(shadow, graph.outputs):
            ids = (
                output.ids
                if output.ids.dim() > len(follower.lead)
                else output.ids.expand(follower.lead)
            )
            terms = follower.terms(ids)
            self.outputs.append([x.to(is_wide(output.dtype)) for x in terms])
            if len(follower.sheet.terms) > _MOST_TERMS:
                raise Heavy("the step is too long")
        return follower


def _run(op: Operation, known: Callable[[Shadow], Tensor] | None) -> Any:
    node: Node = op.node
    if "out" in op.kwargs:
        raise Unsupported("the model passes out= to an operation")
    if op.name in ("view", "_unsafe_view", "_reshape_alias"):
        if node.dtypes[0] != op.args[0].dtype:
            raise Unsupported("the model views the bits of a tensor as another dtype")
        return (Tensor.view if node.pinned else Tensor.reshape)(op.args[0].ids, op.shape)
    if op.name in _MOVES.split():
        args, kwargs = map_nest(lambda x: x.ids, (op.args, op.kwargs), Shadow)
        return node.target(*args, **kwargs)
    result = _with_known_indices(op, known) if known and op.name in _INDICES else None
    if result is None:
        rule = RULES.get(op.name)
        if rule is None and any(word in op.name for word in _OF_NETWORKS):
            raise Heavy(f"the model uses {op.name}")
        if rule is None:
            raise Unsupported(f"the model uses {op.name}, which has no native form")
        result = rule(op)
    if op.in_place:
        return op.args[0].ids.copy_(flatten(result)[0].clone())
    if node.pinned:  # It must have memory of its own, in the layout that its views expect.
        laid = zip(flatten(result), node.shapes, node.strides or (), strict=True)
        return [torch.empty_strided(*form, dtype=torch.int64).copy_(x) for x, *form in laid]
    return result


_INDICES = {"index": 1, "embedding": 1, "index_put": 1, "gather": 2, "index_select": 2}


def _with_known_indices(op: Operation, known: Callable[[Shadow], Tensor]) -> Tensor | None:
    """An operation whose indices hold for the run only moves entries."""
    args, place = list(op.args), _INDICES[op.name]
    if not all(x.constant for x in flatten(args[place], Shadow)):
        return None
    args[place] = map_nest(known, args[place], Shadow)
    if op.name != "index_put":
        return op.node.target(args[0].ids, *args[1:])
    if any(args[3:]):
        return None
    return torch.ops.aten.index_put(args[0].ids, args[1], rules.cast(op, args[2], op.dtype))


def _copy(op: Operation) -> Tensor:
    source = op.args[op.name in ("copy", "fill")]
    if not isinstance(source, Shadow):
        return op.each([], lambda: op.finished(source))
    return rules.cast(op, source, op.dtype).expand(op.shape).clone()


def _pad(op: Operation) -> Tensor:
    filler = op.follower.rows([], (), 1, lambda: [op.finished(op.named.get("value", 0))])
    return op.node.target(op.args[0].ids, op.args[1], int(filler))


RULES: dict[str, Callable[[Operation], Any]] = {
    **dict.fromkeys([*FORMULAS, *ON_TRUTHS], rules.pointwise),
    **dict.fromkeys([*DRAWS, "rand_like", "randn_like", "randint_like"], rules.draw),
    **dict.fromkeys([*REDUCTIONS, *SWEEPS], rules.along),
    **dict.fromkeys(
        ("matvec", "mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"), rules.product
    ),
    **dict.fromkeys(rules.MATRICES, rules.factorise),
    **dict.fromkeys(("_linalg_det", "_linalg_slogdet"), rules.determinant),
    **dict.fromkeys(("bucketize", "searchsorted"), rules.search),
    **dict.fromkeys(("index", "gather", "index_select", "embedding"), indexing.pick),
    **dict.fromkeys(
        ("scatter", "scatter_add", "index_fill", "index_copy", "index_add"), indexing.scatter
    ),
    **dict.fromkeys((FILL, "clone", "_to_copy", "copy", "fill"), _copy),
    **dict.fromkeys(("index_put", "_index_put_impl"), indexing.put),
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), rules.distances),
    "linalg_cross": rules.cross,
    "constant_pad_nd": _pad,
    "native_layer_norm": rules.layer_norm,
}
"""By the name of an operation, the function that gives the shadows of its results."""
