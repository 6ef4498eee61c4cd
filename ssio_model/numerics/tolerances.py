"""The allowances for floating-point error that several modules share. The kernels keep their own."""

# The share by which a bound is lowered, or a ceiling on a price raised, so that round-off can't make it false.
BOUND_MARGIN = 1e-11  # for a sum of prices
CEILING_MARGIN = 1e-10  # for a ceiling whose terms may cancel
LONG_PROOF_MARGIN = 1e-9  # for one that rests on many updates, or on another bound
HALF_DIGITS_MARGIN = 1e-7  # for one that inverts a nearly singular matrix, which leaves about half the digits

PROVEN_MISS = 1e-9  # a limit that is missed by a smaller share of its size is not proven to be broken

# In a constraint's scaled total.
TOTAL_ROOM = 1e-9  # a smaller miss is no reason to drop a choice, or to count the constraint as binding
EXACT_TOTAL = 1e-14  # the miss at which a budget counts as spent exactly

RECHECK_AGREEMENT = 1e-7  # a relative difference, between figures found in two ways, that is put down to arithmetic
TINY = 1e-12  # keeps a divisor above zero
