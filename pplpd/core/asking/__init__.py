"""What a peer may see of us: what is sent, when, and what a refusal may change.

Read the files in this order:

- `options.py` and `queries.py` choose the mode, and `pair.py` decides whether a pair is sent.
- `named_pair.py` and `blind_pair.py` each say what their queries show. `index_copies.py` and
  `index_reader.py` serve the second. `suggest_requests.py` does the same for mode `suggest`.
- `scheduler.py` decides what a job sends next, and `driver.py` does it. `window.py` limits how
  much is in flight.
- `guard.py` holds each query to our own rules, and records it.
- `asker.py` takes a query to the peer, and `requests.py` filters what comes back.
"""
