"""The network beside the reference, for `unrolled evaluate`."""
