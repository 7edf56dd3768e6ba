"""Groups, ElGamal and the OKVS, in batches. No other package uses the arithmetic libraries."""
