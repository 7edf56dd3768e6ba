"""The counting protocols and their messages, with no I/O, no threads and no clock.

Each way of counting has one module, which opens with what each side learns from it. A *semi-honest*
peer follows the protocol, and a *malicious* one may send anything. This holds for all of them:

- A query that names nodes shows their ids to the answerer, even if it is refused. It also shows
  which protocol and options the asker chose, and whether the query is part of a job.
- In place of a count, `answering/` may reply that the pair is linked, if the policy discloses that,
  or that a node has more neighbours than the policy's limit. Mode `blind` differs in both.
- If the answerer does not know a named id, it treats that as a node with no neighbours. The time
  differs slightly from that for a node with a few, which hundreds of queries can show.
- `direct_links = "hide"` and `degrees = false` do not stop a malicious asker. A query about x and a
  third node can test the link x–y, and a set of all ids returns a degree.
- A degree includes a hidden direct link, since a degree that varied by pair would reveal that link.
- A malicious answerer learns no more from a query than a semi-honest one, because the asker checks
  only the form of an answer. But it can force retries and time them, and under `suite = "auto"` it
  picks the suite. It can return any count, and make that count depend on whether a chosen id is the
  asker's neighbour. What the asker then does with the count may give that away. It can also claim
  any ε, or a direct link.

Mode `suggest` gives no count. `suggest.py` says what each side learns from it.
"""
