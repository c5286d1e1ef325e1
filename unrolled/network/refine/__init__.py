"""What follows the layers: L-BFGS, the grid of few phase bits, and the orders of multivariate compression."""
