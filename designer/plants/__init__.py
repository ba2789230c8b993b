"""Plants in every form, sampled exactly, and sets of them. The proof rests on this package."""
