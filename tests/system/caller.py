"""Asks through the client library of whichever Python runs it: an order in, results out."""

import json
import sys

from pplpd import Client

order = json.load(sys.stdin)
peer, pairs, options = order["peer"], list(map(tuple, order["pairs"])), order["options"]
with Client(order["socket"]) as client:
    if order["job"]:
        results = client.results(client.submit(peer, pairs, **options).job, wait=True)
    else:
        results = (client.query(peer, *pair, **options) for pair in pairs)
    json.dump([result.as_dict() for result in results], sys.stdout)
