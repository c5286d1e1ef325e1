"""What the figures in the README and the docs need: cases, targets, a scorer and rivals. `README.md` lists them."""
