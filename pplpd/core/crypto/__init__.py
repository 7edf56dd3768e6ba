"""The arithmetic: groups, ElGamal and the OKVS. No other package uses the arithmetic libraries.

Nothing here decides what is disclosed. `x25519.py` and `modp.py` serve their suites,
`membership_tests.py` serves `strict` and the id check, `elgamal.py` serves `sealed`, and
`zero_tests.py` serves `blind`. The last three compute with `secp256k1.py`.

All of it assumes that decisional Diffie–Hellman is hard. Whoever breaks that one day, as with a
quantum computer, can read recorded traffic and any copy of an index.
"""
