"""A liar's own graph, and a model that is trained on it to guess the links that it lacks."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh
from sklearn.ensemble import HistGradientBoostingClassifier

from attacks.weighing import Reals

Adjacency = NDArray[np.bool_]
Links = NDArray[np.intp]  # a row for each

_KNOWN_SHARE = 2 / 3
_HELD_OUT = 0.1  # of the known links, to train on
_TRAINING_ROUNDS = 6
_RANK = 128


def own_graph(truth: Adjacency, seed: int, share: float = _KNOWN_SHARE) -> Adjacency:
    """Draw a random share of the answerer's links."""
    known = np.triu(truth & (np.random.default_rng(seed).random(truth.shape) < share))
    return known | known.T


class Predictor:
    """It learns by hiding some of the known links from itself."""

    def __init__(self, known: Adjacency, seed: int) -> None:
        random, features, labels = np.random.default_rng(seed), [], []
        for _ in range(_TRAINING_ROUNDS):
            hidden = np.triu(known & (random.random(known.shape) < _HELD_OUT))
            pairs, rows = _features(known & ~hidden & ~hidden.T)
            features.append(rows)
            labels.append(hidden[*pairs.T])
        # Links are rare, so without the penalty a few of them would decide the best guesses.
        model = HistGradientBoostingClassifier(
            max_iter=150, max_leaf_nodes=15, l2_regularization=100, random_state=seed
        )
        self._model = model.fit(np.concatenate(features), np.concatenate(labels))

    def scores(self, known: Adjacency) -> tuple[Links, Reals]:
        """Guesses, and roughly the chance that each is a link. It overrates the best ones."""
        pairs, features = _features(known)
        # In training, even a sure link that was not given was seldom one of those held out.
        sure = _KNOWN_SHARE * _HELD_OUT / (1 - _KNOWN_SHARE * (1 - _HELD_OUT))
        return pairs, self._model.predict_proba(features)[:, 1] / sure


def _features(known: Adjacency) -> tuple[Links, NDArray[np.float32]]:
    """Of each unlinked pair that has a common neighbour."""
    links = csr_array(known, dtype=np.float32)
    degrees = links.sum(axis=1).clip(1)
    common = (links @ links).toarray()
    x, y = np.nonzero(np.triu((common > 0) & ~known, 1))
    cosine = common / np.sqrt(np.outer(degrees, degrees))
    np.fill_diagonal(cosine, 0)
    columns = [common[x, y], cosine[x, y], ((links / degrees) @ links).toarray()[x, y]]
    ends = [(degrees[x], degrees[y]), (common[x, y] / degrees[x], common[x, y] / degrees[y])]
    for power in (2, 8):  # of the nodes that resemble one end, the share that link the other
        alike = cosine**power
        shares = (links @ alike) / alike.sum(axis=0).clip(1e-12)
        ends.append((shares[x, y], shares[y, x]))
    values, vectors = eigsh(links, min(_RANK, len(known) // 4), which="LA", v0=degrees)
    for rank in (len(values) // 4, len(values)):
        columns.append(((vectors * values)[:, -rank:] @ vectors[:, -rank:].T)[x, y])
    columns += [pick(*pair) for pair in ends for pick in (np.minimum, np.maximum)]
    return np.column_stack([x, y]), np.column_stack(columns).astype(np.float32)
