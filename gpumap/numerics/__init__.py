"""What both back ends share: equations, coefficients and the orbit record."""
