"""One orbit in detail: curves, sections and many-digit solutions."""
