"""Each change of a problem into an equivalent one, with the way back."""
