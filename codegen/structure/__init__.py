"""What the C computes: number formats, channels and stages. The proof rests on this package."""
