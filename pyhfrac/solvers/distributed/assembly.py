"""One rank's share of the H²-matrix, by the steps of `matrix/h2/direct.py`.

1. Each rank tabulates the unknowns that it sees (`views.py`), and all share the close entries (`close.py`).
2. Each fills its near blocks. The diagonal, which scales the errors, goes to all.
3. Each builds the clusters within its run, and their couplings with one another, with no exchange.
4. The shared clusters are built level by level, each by its owner, from the skeletons of its children.
5. Skeletons go to the ranks that couple with them, and a shared cluster's basis to the ranks that it reaches.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._support import runtime
from ...assembly.entries import KernelAssembler
from ...matrix.h import blocks, compression
from ...matrix.h.blocks import Blocks
from ...matrix.h2.direct import Builder, Skeleton, Target
from ...matrix.trees.partition import Partition
from . import close, views
from .halo import gathered
from .ranks import Ranks
from .shares import Shares


class SpreadJob(NamedTuple):
    """The matrix, and how accurate it must be."""

    entries: views.PatchEntries
    partition: Partition
    target: Target
    progress: bool


class Piece(NamedTuple):
    """Like `Nested`, but for some clusters and pairs, which are listed in the order of their storage."""

    near: Blocks
    ranks: np.ndarray  # of the bases of all clusters
    clusters: np.ndarray
    bases: np.ndarray
    pairs: np.ndarray
    heights: np.ndarray
    couplings: np.ndarray


class _Sight(NamedTuple):
    """The assembler for what a rank sees, in whose numbers place i or its stand-in is order[i]."""

    assembler: KernelAssembler
    is_seen: np.ndarray  # for each place
    stand_ins: np.ndarray
    order: np.ndarray
    unknowns: np.ndarray  # of the whole space, for each of the assembler's numbers that is seen


def assemble(team: Ranks, shares: Shares, job: SpreadJob) -> tuple[Piece, np.ndarray]:
    """This rank's piece, and the whole diagonal in cluster order."""
    tree = shares.tree
    mine = shares.owners == team.rank
    inner = shares.inner_pairs(team.rank)
    crossing = shares.crossing_pairs()

    sight = _sight(team, shares, job)
    near = _near_blocks(shares.near(team.rank), shares, sight, job)
    diagonal = gathered(team, shares.place_owners, near.diagonal())
    weights = diagonal**-0.5

    builder = Builder(job.partition, job.target)
    clusters = np.flatnonzero(mine & ~shares.shared)[::-1]
    skeletons: dict[int, Skeleton] = {}
    if sight:
        # A far entry is about proportional to the integral of the basis function, which is its size to the power d.
        sizes = job.target.sizes[tree.order]
        over_stand_ins = (sizes / sizes[sight.stand_ins]) ** job.entries.space.dim
        builder.read_from(sight.assembler.source(), sight.order, weights * over_stand_ins)
        needed_later = shares.shared[shares.parents]
        needed_later[crossing] = True
        climb = partial(builder.climb, clusters, inner, kept=needed_later, progress=job.progress)
        skeletons = {t: (sight.unknowns[J], C) for t, (J, C) in runtime.watched(climb, sight.assembler.cancel).items()}

    builder.read_from(job.entries.source(), tree.order, weights)
    transfers = _build_shared(team, shares, builder, skeletons)
    builder.ranks[:] = team.total(builder.ranks * mine)

    # The owner of a block's row cluster reads the skeletons of both its clusters.
    readers = np.unique(np.column_stack([shares.owners[crossing[:, 0]].repeat(2), crossing.ravel()]), axis=0)
    skeletons = _send(team, skeletons, readers.tolist())
    own_crossing = crossing[mine[crossing[:, 0]]]
    if sight:
        own_crossing = _couple_across(own_crossing, skeletons, shares, sight, builder, job)
        job.entries.rounding = max(job.entries.rounding, sight.assembler.rounding)

    reached = [(rank, t) for t in transfers for rank in np.unique(shares.place_owners[tree.places(t)])]
    transfers = _send(team, transfers, reached)
    bases, heights, couplings = builder.close(transfers.values())
    clusters = np.append(clusters, np.array(list(transfers), np.int64))
    pairs = np.vstack([inner, own_crossing])
    return Piece(near, builder.ranks, clusters, bases, pairs, heights, couplings), diagonal


def _sight(team: Ranks, shares: Shares, job: SpreadJob) -> _Sight | None:
    """None on a rank that has no share."""
    tree = shares.tree
    own = np.sort(tree.order[shares.cuts[team.rank] : shares.cuts[team.rank + 1]])
    if len(own) == 0:
        for term in job.entries.kernel.tabulated:
            close.shared_table(team, job.entries, term, None, own, tree.order, progress=job.progress)
        return None
    is_seen = views.seen_places(shares, team.rank, job.entries.space.dim)
    seen = np.sort(tree.order[is_seen])
    tables, numbers = job.entries.tables(seen)
    assemblers = []
    for term, of_term in tables.terms.items():
        view = close.View(of_term, seen, numbers)
        table = close.shared_table(team, job.entries, term, view, own, tree.order, progress=job.progress)
        assemblers.append(of_term.assembler_with(table))
    stand_ins = views.stand_ins(tree, is_seen)
    unknowns = np.full(tables.size, -1)
    unknowns[numbers] = seen
    order = numbers[np.searchsorted(seen, tree.order[stand_ins])]
    return _Sight(KernelAssembler(tables, assemblers), is_seen, stand_ins, order, unknowns)


def _near_blocks(pairs: np.ndarray, shares: Shares, sight: _Sight | None, job: SpreadJob) -> Blocks:
    if not sight:
        table = blocks.near_layout(shares.tree, pairs, symmetric=True)
        return Blocks(table, blocks.allocate(table), symmetric=True)
    renumbered = Partition(shares.tree._replace(order=sight.order), job.partition.nodes, job.partition.toolkit)
    fill = partial(
        compression.near_blocks, sight.assembler.source(), renumbered, pairs, symmetric=True, progress=job.progress
    )
    return runtime.watched(fill, sight.assembler.cancel)


def _couple_across(
    pairs: np.ndarray, skeletons: dict[int, Skeleton], shares: Shares, sight: _Sight, builder: Builder, job: SpreadJob
) -> np.ndarray:
    """Builds the couplings of some pairs, and returns the pairs in the order in which that stores them.

    Those of small clusters have many close entries, which the rank's table holds. The others get a table of their own.
    """
    tree = shares.tree
    unseen = np.append(0, np.cumsum(~sight.is_seen))[tree.ranges]
    is_in_sight = ~shares.shared[pairs[:, 0]] & (unseen[pairs[:, 1], 0] == unseen[pairs[:, 1], 1])
    no_weights = np.ones(len(tree.order))

    numbers = np.empty_like(sight.order)
    numbers[tree.order] = sight.order
    builder.read_from(sight.assembler.source(), sight.order, no_weights)
    for t in np.unique(pairs[is_in_sight]).tolist():
        J, C = skeletons[t]
        builder.adopt(t, (numbers[J], C))
    runtime.watched(partial(builder.couple, pairs[is_in_sight]), sight.assembler.cancel)

    others = pairs[~is_in_sight]
    rows, cols = (np.array([i for t in np.unique(side) for i in skeletons[t][0]], np.int64) for side in others.T)
    builder.read_from(job.entries.source_within(rows, cols), tree.order, no_weights)
    for t in np.unique(others).tolist():
        builder.adopt(t, skeletons[t])
    builder.couple(others)
    return np.vstack([pairs[is_in_sight], others])


def _build_shared(
    team: Ranks, shares: Shares, builder: Builder, skeletons: dict[int, Skeleton]
) -> dict[int, np.ndarray]:
    """Adds the skeletons of this rank's shared clusters to `skeletons`, and returns their transfer matrices."""
    shared = np.flatnonzero(shares.shared)[::-1]
    transfers = {}
    for part in shares.tree.by_level(shared):
        level = np.sort(shared[part])
        if len(level) == 0:
            continue
        readers = [(shares.owners[t], shares.tree.first_child[t] + k) for t in level for k in (0, 1)]
        for child, skeleton in _send(team, skeletons, readers).items():
            builder.adopt(child, skeleton)
        for t in level[shares.owners[level] == team.rank].tolist():
            transfers[t], skeletons[t] = builder.build_apart(t)
    return transfers


def _send(team: Ranks, held: dict[int, Any], readers: Iterable[Iterable[int]]) -> dict[int, Any]:
    """For each (rank, cluster) of `readers`, whoever holds that cluster's item sends it to that rank.

    Returns the items that this rank has received, by cluster.
    """
    parcels: dict[int, dict[int, Any]] = defaultdict(dict)
    for rank, t in readers:
        if t in held:
            parcels[int(rank)][int(t)] = held[t]
    return {t: item for parcel in team.deliver(parcels).values() for t, item in parcel.items()}
