"""The trusted core: all that touches a peer's bytes, or decides what is disclosed.

Two organisations each hold a graph. The *asker* learns how many common neighbours two nodes, x and
y, have in both graphs together. The *answerer* replies within the *policy* that it has set for that
peer. One daemon plays both roles. No other package sends a message to a peer, and the core imports
only `storage` and `model`.

To find everything that a peer can learn from us, read in this order:

1. `policy.py` has the keys that allow or limit each kind of answer.
2. `protocol/messages.py` has the messages that all modes share, with every field.
3. `answering/` decides what a peer learns when it asks us.
4. `asking/` decides what a peer sees when we ask it. Both charge and audit through `ledger/`.
5. `protocol/` has a module for each way of counting, which opens with what each side learns.
   `sets.py` defines the *padded size* by which a message shows a degree. In mode `suggest`, the
   answerer gives its own best links for a node in place of a count: see `suggest.py` and `rows.py`.
6. `network/` says what a stranger and the network see, and `precomputed/` what timing shows.
7. `crypto/` has the arithmetic. docs/proofs.md has the theorems about it and `protocol/`.

The core is handed three things that it does not choose:

- The graph and the ids that may not be named, in a `Snapshot`. Protected nodes are already gone.
  An id that an analyst names is still sent, unless `protect_queries` is set.
- The pairs to ask about, and their order. Except in mode `blind`, the peer sees them all. A list
  that our graph has chosen says much about that graph. A recommendation shows the nodes near x, and
  by omission x's neighbours; its decoys are real ids too. One for many nodes shows which, and in
  what order. A third of an evaluation's pairs are our links. `jobs/planning.py` chooses such lists.
  Comparing two runs exposes the decoys. With `--pairs`, the peer can tell which nodes have
  promising candidates. Even in `blind`, the number of queries shows how many of the `--candidates`
  are also nodes to recommend for.
- The moments at which a query, a job, a retry, a ping or a reload begins. The time between a dry
  run and its job shows how long planning took. A job for several peers starts up to 3 s late if one
  is down, which the others may notice.

Answers add up. Budgets renew in each window, until `total_pairs` or `expires` ends them, and
answers from before and after a reload show what has changed in our graph, such as who opted out.
Peers that collude can pool their answers, and so their budgets.
"""
