"""Certificates, pins, and the connections that carry messages, over mutual TLS 1.3.

A peer is whoever proves that it holds the key of a certificate that we have pinned.

- The network sees who talks to whom and when, and the length of every message. Lengths show the
  padded sizes, the length of the ids, the size of an index, and which kind of reply was sent.
- A stranger who connects to our port gets our certificate chain, and so our name, but no message.
  However, TLS judges a client's certificate before the proof of its key. So a stranger who has
  another holder's certificate can tell whether we pin it, by how soon we hang up.
- A server that we dial gets our certificate only if TLS accepts its own. It gets a message only if
  its certificate is pinned for the very peer that we meant to reach.
- A peer that we dial is first sent our `Hello`, with our id scheme and prefixes. If it claims to
  have replicas, we open further connections to it for a job.
- A peer for which we have `dial = true` sees whenever we are running. See `standby.py`.
"""
