"""Plant models, their exact sampling and their uncertainty. The proof rests on this package."""
