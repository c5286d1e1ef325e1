"""When the C solver trusts single precision. Torch works in double precision throughout."""

MOST_STRAIN, MOST_TARGET_STRAIN = 3e4, 1e4
"""How many times the rounding error may grow in the beams: in general, and under max-min or for the least power."""
INTERFERENCE_STRAIN = 4.0
"""Where a beam hears mostly interference, that error also grows by this times its interference over its noise."""
SINGLE_MARGIN, MOST_MARGIN = 6e-7, 6e-4
"""For the least power: the share of an SINR that covers the rounding of a well-conditioned instance, and the most that
this margin may cost as a share of the power."""
RATE_TOLERANCE = 5e-6
"""C reports minimum rates as missed if a user lacks this share of its own."""
LEAST_SINGLE_SNR = 1e-5
"""Below this, products of gains leave the range of single precision."""
