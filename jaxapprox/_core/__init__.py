"""What every family shares: the contract, input checks, gathers and the linear solve."""
