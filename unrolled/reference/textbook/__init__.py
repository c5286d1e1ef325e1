"""The textbook precoders, and the rule that makes any precoder a feasible design."""
