"""The successors seen so far, carried by α to every pair that shares them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.certify.analogies.graph import Graph
from agents.certify.analogies.tally import Links
from ase_gym.common.compiled import INDEX, Ints, Mask
from ase_gym.prior import Prior, least_chance, most_successors


class Discovery(NamedTuple):
    """What the first sight of a transition has added.

    Attributes:
        classes: Those that have gained a successor.
        pairs: The pairs of those classes.
        successors: The new successor of each of those pairs.
        misfits: The pairs for which α gives no counterpart, or one that another outcome has too.
    """

    classes: Ints
    pairs: Ints
    successors: Ints
    misfits: Ints


def _padded(array: NDArray[Any], axis: int, size: int, fill: int) -> NDArray[Any]:
    pad = [(0, 0)] * array.ndim
    pad[axis] = (0, size - array.shape[axis])
    return np.pad(array, pad, constant_values=fill)


class Supports:
    """Sorts pairs into classes, and keeps each pair's successors in its class's slots.

    Two more classes hold the terminal pairs: a goal leads back to the start, the rest nowhere.
    Only sources with Δ < τ are linked, since only they must share their support.
    """

    def __init__(self, prior: Prior, chained: bool) -> None:
        self._prior = prior
        n_actions = prior.n_actions
        self._sharing = prior.analogy.sharing(np.repeat(~prior.terminal, n_actions), chained)
        self.n_live = self._sharing.n_classes
        self.n_classes = self.n_live + 2
        goal = np.repeat(prior.goal, n_actions)
        label = np.where(self._sharing.label < 0, self.n_live + goal, self._sharing.label)
        n_slots = min(most_successors(prior.tau), 4)
        successors = np.full((len(label), n_slots), -1, np.int32)
        successors[goal, 0] = prior.start
        size = (np.arange(self.n_classes) == self.n_live + 1).astype(INDEX)
        self.graph = Graph(n_actions, label.astype(INDEX), size, successors)
        self.links = Links(
            start=np.full(self.n_classes, -1),
            stop=np.full(self.n_classes, -1),
            learner=np.zeros(0, np.int64),
            via=np.zeros(0, np.int64),
            delta=np.zeros(0),
            slot=np.zeros((0, n_slots), np.int32),
        )
        self.n_links = 0

    def links_of(self, teacher: int) -> slice:
        """Return where the teacher's links are, asking the analogy on first use."""
        if self.links.start[teacher] < 0:
            via, deltas = self._sharing.links(teacher)
            close = deltas < least_chance(self._prior.tau)
            via = np.append(self._sharing.members[teacher][0], via[close])
            span = slice(self.n_links, self.n_links + len(via))
            if span.stop > len(self.links.via):
                self._make_room_for_links(2 * span.stop)
            self.n_links = span.stop
            links = self.links
            links.start[teacher] = span.start
            links.stop[teacher] = span.stop
            links.learner[span] = self.graph.label[via]
            links.via[span] = via
            links.delta[span] = np.append(0.0, deltas[close])
        return slice(self.links.start[teacher], self.links.stop[teacher])

    def _make_room_for_links(self, size: int) -> None:
        links = self.links
        self.links = links._replace(
            learner=_padded(links.learner, 0, size, -1),
            via=_padded(links.via, 0, size, -1),
            delta=_padded(links.delta, 0, size, -1),
            slot=_padded(links.slot, 0, size, -1),
        )

    def links_from(self, teachers: Mask) -> Links:
        """Return the links, with those of all `teachers` among them."""
        is_unlinked = teachers & (self.links.start < 0)
        for teacher in np.flatnonzero(is_unlinked[: self.n_live]).tolist():
            self.links_of(teacher)
        return self.links

    def slot_of(self, pair: int, successor: int) -> int | None:
        """Return the slot of a transition, if its class has shown that outcome itself."""
        row: list[int] = self.graph.successors[pair].tolist()
        own_link = self.links.start[self.graph.label[pair]]
        if successor in row and own_link >= 0:
            slot = row.index(successor)
            return slot if self.links.slot[own_link, slot] >= 0 else None
        return None

    def _carry_one(self, source: int, successor: int, target: int) -> int:
        if successor < 0:
            return -1
        carry = self._prior.analogy.carry
        (carried,) = carry(np.array([source]), np.array([successor]), np.array([target]))
        return int(carried)

    def _original(self, first: int, pair: int, successor: int) -> int | None:
        """Return the successor of `first` that α carries to `successor` of `pair`, its classmate.

        α from `pair` to `first` need not undo α from `first` to `pair`. But both are one to one, so
        applying them in turn comes back to `successor`, and the last step then shows the inverse.
        """
        shown = successor
        rows = self.graph.successors
        for _ in range(min(most_successors(self._prior.tau), self._prior.n_states)):
            original = self._carry_one(pair, shown, first)
            shown = self._carry_one(first, original, pair)
            if shown == successor:
                agree = np.array_equal(rows[first] == original, rows[pair] == successor)
                return original if agree else None
        return None

    def discover(self, pair: int, successor: int) -> Discovery:
        """Give an outcome that is new to its class a slot there, and in the classes it teaches.

        Unless α is known to compose, all is carried from the class's first member. Slots then
        mean the same to every member, whichever of them shows an outcome.
        """
        span = self.links_of(self.graph.label[pair])
        learners = self.links.learner[span]
        via = self.links.via[span].copy()
        first = int(via[0])
        unmatched = np.zeros(0, np.int64)
        if pair != first and not self._sharing.composes:
            original = self._original(first, pair, successor)
            if original is None:
                unmatched = np.array([first])
            else:
                pair = first
                successor = original
        via[0] = pair
        carry = self._prior.analogy.carry
        images = carry(np.full(len(via), pair), np.full(len(via), successor), via).copy()
        images[0] = successor

        # For each learner, α gives a successor that it has, or a new one, or none.
        seen = self.graph.successors.take(via, axis=0) == images[:, None]
        is_lost = images < 0
        is_new = ~is_lost & ~seen.any(axis=1)
        slots = np.where(is_new, self.graph.size[learners], seen.argmax(axis=1))
        slots[is_lost] = -1
        self._make_room(int(slots.max()) + 1)
        self.links.slot[span, slots[0]] = slots
        nothing: Ints = np.zeros(0, np.int64)
        if not np.count_nonzero(is_new | is_lost):
            return Discovery(nothing, nothing, nothing, unmatched)

        grown = self._add_successors(learners[is_new], via[is_new], images[is_new], slots[is_new])
        without_counterpart = nothing
        if np.count_nonzero(is_lost):
            without_counterpart = self._sharing.members.gather(learners[is_lost])
        misfits = np.concatenate([grown.misfits, without_counterpart, unmatched])
        return grown._replace(misfits=misfits)

    def _add_successors(self, classes: Ints, via: Ints, images: Ints, slots: Ints) -> Discovery:
        """Give a new successor to all members of some classes. One member, `via`, has `images`."""
        members = self._sharing.members
        pairs = members.gather(classes)
        sizes = members.sizes[classes]
        sources = via.repeat(sizes)
        carried = images.repeat(sizes)
        is_other = pairs != sources
        if np.count_nonzero(is_other):
            carry = self._prior.analogy.carry
            carried = np.where(is_other, carry(sources, carried, pairs), carried)
        has_it_already = (self.graph.successors.take(pairs, axis=0) == carried[:, None]).any(axis=1)
        is_misfit = (carried < 0) | has_it_already
        # A misfit can never be certified, so staying in place is a harmless stand-in.
        carried = np.where(carried < 0, pairs // self.graph.n_actions, carried)
        self.graph.successors[pairs, slots.repeat(sizes)] = carried
        self.graph.size[classes] += 1
        return Discovery(classes, pairs, carried, pairs[is_misfit])

    def _make_room(self, n_slots: int) -> None:
        if n_slots > self.graph.successors.shape[1]:
            self.graph = self.graph._replace(
                successors=_padded(self.graph.successors, 1, n_slots, -1)
            )
            self.links = self.links._replace(slot=_padded(self.links.slot, 1, n_slots, -1))
