"""Secrets that are made in idle time: one-time material for queries, and our indexes for `blind`.

Read `stock.py` first, for why one-time material serves only one query. `pool.py` divides the
memory, and `workers.py` has the threads.

Nothing here changes what a message says. But a query is quicker if its material is ready, so a peer
that times us can learn this:

- A slow answer suggests that a query has just used that node's mask, or that the pool has not
  reached the node. Masks are made in the byte order of the ids. If the memory is too small for all
  nodes, they end at some id, which says roughly how many links the ids before it have.
- In `strict`, all nodes of up to 16 neighbours and all unknown ids count as one node for this, so
  that readiness does not show which ids we know.
- `x25519` and `modp2048` have no such protection. If a mask is not ready there, the time also shows
  how many of the node's neighbours we have hashed before. Our own queries use the same masks there,
  so a peer may also notice which nodes we have just asked another peer about.
- The batches of `blind` and the filters of `sealed` belong to no node, and only the asker has them.
- A reload that changes the graph empties the pool, and makes us build each index again. The time
  that this takes shows our number of links more finely than the index's size does, and whether we
  are busy.

A node's first mask serves whoever asks first. But no peer can make us discard what we keep for
another, below an equal share of the memory.
"""
