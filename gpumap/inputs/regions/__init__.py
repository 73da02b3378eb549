"""The connected regions in which a test holds, such as that an energy allows a start."""
