"""One recipe's points and dummies: what every query needs besides its bundles."""

import threading

import numpy as np

from pplpd.crypto.batches import Rows
from pplpd.crypto.group import Group, Masker
from pplpd.graph.store import Graph
from pplpd.protocol.sets import Nodes


class Points:
    """Each node's id hashed to the group, on first need. Points are no secret, so they stay."""

    def __init__(self, graph: Graph, element_size: int) -> None:
        self._graph = graph
        self._points = np.empty((graph.nodes, element_size), np.uint8)
        self._known = np.zeros(graph.nodes, np.bool_)

    def of(self, nodes: Nodes, group: Masker) -> Rows:
        # Threads that race here write the same bytes, and mark them known only afterwards.
        known = self._known[nodes]
        if not known.all():
            missing = np.unique(nodes[~known])
            self._points[missing] = group.hash_ids(self._graph.encoded_names(missing))
            self._known[missing] = True
        return self._points[nodes]


class Dummies:
    """A stack of random elements. Each leaves it once."""

    def __init__(self, capacity: int, element_size: int) -> None:
        self._stack = np.empty((capacity, element_size), np.uint8)
        self._lock = threading.Lock()
        self.count = 0
        self.capacity = capacity

    def take(self, count: int) -> Rows:
        """As many as there are, up to `count`."""
        with self._lock:
            top, self.count = self.count, max(0, self.count - count)
            return self._stack[self.count : top].copy()

    def add(self, elements: Rows) -> None:
        with self._lock:
            self._stack[self.count : self.count + len(elements)] = elements
            self.count += len(elements)


class Supplies:
    def __init__(self, group: Masker, points: Points, dummies: Dummies) -> None:
        self.group = group
        self._points = points
        self._dummies = dummies

    def points(self, nodes: Nodes) -> Rows:
        return self._points.of(nodes, self.group)

    def dummies(self, count: int) -> Rows:
        assert isinstance(self.group, Group)
        ready = self._dummies.take(count)
        if len(ready) == count:
            return ready
        return np.concatenate([ready, self.group.random_elements(count - len(ready))])
