"""The numerics of both back ends, as Python that is traced."""
