"""What a peer may learn from us. Each decision to disclose something is made here.

Read the files in the order in which a request meets them:

- `server.py` admits a peer, and greets it. `dialler.py` connects to one that cannot reach us.
- `answerer.py` lists every reply that the peer can then get. `suggester.py` makes those of
  mode `suggest`.
- `guard.py` checks each query against the policy, charges it, and audits it. `terms.py` says what a
  policy allows, and `../ledger/` keeps the budgets.

The other files decide nothing. `refusals.py` words the refusals, `presets.py` has the policies that
`pair` writes, `leakage.py` estimates what a malicious asker gains, and `bits.py` bounds it.
"""
