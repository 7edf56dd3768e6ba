"""Stage 2: one module for each format. `registry` tells them apart, and states their interface."""
