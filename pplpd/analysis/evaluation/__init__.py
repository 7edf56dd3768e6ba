"""What joining two graphs gains: measured in the clear, or from the answers of a peer."""
