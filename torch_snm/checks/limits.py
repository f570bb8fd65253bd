"""Where a fit counts as poor. Each limit is a little inside what the manual promises."""

import math

LEAST_ACCURACY = 0.95
"""Of any one quantity, beyond what noise explains."""
LEAST_MEAN_ACCURACY = 0.96
"""Of the coordinates together, whose mean has little noise to allow for."""
WIDEST_SPREAD = math.log(1.125)
"""The log of the ratio of two sds."""
FARTHEST_TAIL = 0.4
"""How far the 2.5% or 97.5% point may be off, in sds."""
JOINT_SHORTFALL, SHORTFALL_PER_COORDINATE = 0.3, 0.1
"""The divergence from the posterior, in nats, past which heavy weights mean a poor joint shape."""
FINEST_SPREAD = 8
"""An sd below this many roundings of its mean is lost in the dtype."""
EXTREME_DECADES = 100
"""Third moments and derivatives overflow or vanish for an sd this many decades from 1."""
