"""Events, jumps and resets: what breaks the smooth motion."""
