"""The paper's figures, for `unrolled reproduce`."""
